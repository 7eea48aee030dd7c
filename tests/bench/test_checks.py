"""An engine cannot win by giving wrong answers."""

import pytest

from bench import generated, sets
from bench.engines import Lmdb, Rocks, RocksSmall
from bench.parts import reads, writes
from bench.timing import WrongDataError, gather
from bench.trial import Settings, Trial


@pytest.fixture
def trial(tmp_path):
    data = sets.KeySet(key for key, _ in generated.url_pairs(0, 400))
    return Trial("urls", data, tmp_path, Settings(["py-lmdb"], 1, 100, tmp_path / "sizes"))


def read(trial, kind, measure):
    questions = reads.questions_on(trial, trial.data.contents(0, trial.data.size))
    reads.read(trial, {kind: trial.loaded(kind).folder}, questions, [measure])


@pytest.mark.parametrize("measure", [m for m, name in reads.METHODS.items() if Lmdb.supports(name)])
def test_one_wrong_answer_fails_a_read(trial, monkeypatch, measure):
    def last_is_wrong(self, *arguments):
        yield [*gather(right(self, *arguments))[:-1], (b"wrong", b"wrong")]

    read(trial, Lmdb, measure)
    right = getattr(Lmdb, reads.METHODS[measure])
    monkeypatch.setattr(Lmdb, reads.METHODS[measure], last_is_wrong)
    with pytest.raises(WrongDataError, match=f"py-lmdb returned wrong data in: {measure}"):
        read(trial, Lmdb, measure)


def test_a_lost_put_fails_the_writes(trial, monkeypatch):
    right = Lmdb.lone_puts
    monkeypatch.setattr(Lmdb, "lone_puts", lambda self, pairs: right(self, pairs[1:]))
    with pytest.raises(WrongDataError, match=writes.LONE_PUT):
        writes.writes(trial)


@pytest.mark.parametrize("kind", [Rocks, RocksSmall])
def test_rocksdb_passes_the_checks(trial, kind):
    pytest.importorskip("rocksdict", reason="RocksDB is in the bench extra")
    for measure in reads.METHODS:
        read(trial, kind, measure)
    assert trial.samples.keys() == reads.METHODS.keys() - {reads.PEEKITEM, reads.INDEX}


def test_a_peers_size_is_measured_again_only_for_other_keys(trial):
    trial.add_peers_size("size", "peer", lambda: 800)
    trial.add_peers_size("size", "peer", lambda: 1200)
    trial.data = sets.KeySet(key for key, _ in generated.url_pairs(1, 401))
    trial.add_peers_size("size", "peer", lambda: 1600)
    assert trial.samples == {"size": {"peer": [2, 2, 4]}}
