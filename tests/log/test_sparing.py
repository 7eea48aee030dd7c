"""Reads that are spared replaying the log, and writes that are spared rewriting pages."""

import random

import pytest

from keystore._log import log
from tests.keysets import noise
from tests.store.states import commit_number, logs, pages, states_of
from tests.store.writing import pairs, state, write

KEYS = sorted(noise(40_000))


@pytest.fixture
def db(open_store):
    db = open_store()
    db.update(pairs(KEYS))
    return db


def replayed(txn):
    return state(txn).view.new.log.replayed


def test_a_reader_that_commits_have_overtaken_replays_nothing(db):
    write(db, KEYS[::40])
    with db.transaction() as reader:
        for key in KEYS[1:4000:100]:
            db[key] = b"newer"
        assert reader[KEYS[1]] == KEYS[1][-4:]
        assert logs(reader)[0].size and not replayed(reader)


def test_the_first_gets_after_opening_search_the_log_and_agree_with_its_replay(db, open_store):
    rng, model = random.Random(0), dict(pairs(KEYS))
    touched = []
    while "mid-sweep" not in states_of(db):
        with db.transaction(write=True) as txn:
            for key in rng.sample(KEYS[::25], 50):
                touched.append(key)
                if key in model and rng.random() < 0.4:
                    del txn[key], model[key]
                else:
                    txn[key] = model[key] = rng.randbytes(3)
    db.close()
    for key in [*rng.sample(touched, 60), *sorted(touched)[:20], KEYS[1], b"missing"]:
        with open_store() as db, db.transaction() as txn:
            assert txn.get(key) == model.get(key) and not replayed(txn)
    with open_store() as db, db.transaction() as txn:
        assert [txn.get(key) for key in touched] == list(map(model.get, touched))
        assert replayed(txn) > log.LONG_LOG


def test_a_short_range_is_deleted_through_the_log_and_an_empty_one_commits_nothing(db):
    with db.transaction() as txn:
        before = pages(txn)
    db[KEYS[102] + b"new"] = b""
    assert db.range(KEYS[100], KEYS[105]).delete() == 6
    number = commit_number(db)
    assert db.range(KEYS[100], KEYS[105]).delete() == db.range(stop=KEYS[0]).delete() == 0
    with db.transaction() as txn:
        assert pages(txn) == before and commit_number(db) == number
        assert list(txn.range(KEYS[99], KEYS[106])) == [KEYS[99], KEYS[105]]
    db.verify()


def test_the_deletes_at_the_front_of_a_priority_queue_do_not_pile_up(db):
    rng = random.Random(0)
    for _ in range(700):
        del db[db.first()[0]]
        db[rng.choice(KEYS[20_000:]) + rng.randbytes(2)] = b""
    with db.transaction() as txn:
        part = state(txn).view.new
        assert (
            len(part.log.between(txn._state.storage.cursor, b"", part.epoch.code(KEYS[700]))) < 150
        )
