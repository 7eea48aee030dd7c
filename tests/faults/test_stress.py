"""Readers and writers on one core. The long form is `python -m tests.faults.stress`."""

import pytest

import keystore
from tests.faults.stress import history
from tests.faults.stress.rounds import Stress


@pytest.mark.parametrize(("cast", "commits"), [("crowd", 300), ("race", 1000), ("passers-by", 150)])
def test_every_read_shows_one_whole_and_recent_commit(cast, commits, tmp_path):
    stress = Stress(tmp_path)
    stress.round(cast, commits, seed=0)
    assert stress.commits >= commits
    assert stress.tally["glance"] + stress.tally["get"] > 0


def test_a_lost_commit_is_noticed(tmp_path):
    stress, data = Stress(tmp_path), tmp_path / "store/data.mdb"
    earlier = data.read_bytes()
    stress.round("race", 5, seed=0)
    data.write_bytes(earlier)
    with pytest.raises(AssertionError, match=r"saw commit 0, after commit \d+ was acknowledged"):
        stress.round("race", 5, seed=0)


def test_a_table_that_is_ahead_of_the_others_is_noticed(tmp_path):
    stress = Stress(tmp_path)
    with keystore.open(tmp_path / "store") as db:
        db.table("queue").update(history.items("queue", 1))
    with pytest.raises(AssertionError, match="table 'queue' is not as commit 0 left it"):
        stress.round("race", 0, seed=0)
