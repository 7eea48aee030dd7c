"""Lookups and positions through a page index, which points into the file from commit to commit."""

import random
import shutil
from contextlib import suppress

import lmdb
import pytest
from sortedcontainers import SortedDict

import keystore
from keystore._blocks.entries import Entries
from keystore._blocks.page import PageView
from keystore._blocks.run import TAG_SIZE
from tests.blocks import oracle
from tests.blocks.rows import rows_of
from tests.fixtures.contents import TABLES
from tests.keysets import noise
from tests.store.processes import Child, churn, in_child
from tests.store.states import FORMAT_1, commit_number, pages, states_of
from tests.store.test_damage import flipped
from tests.store.writing import batches, pairs, write

KEYS = noise(12_000)
LOADED, LATER = KEYS[:8000], KEYS[8000:]


@pytest.fixture
def db(open_store):
    db = open_store()
    db.update(pairs(LOADED))
    return db


def check(table, model):
    """With enough lookups to make an index, and then to use it."""
    rng = random.Random(len(model))
    keys = rng.sample(KEYS, 400)
    assert [table.get(key) for key in keys] == table.get_many(keys) == list(map(model.get, keys))
    for key in keys[:40]:
        position = model.bisect_left(key)
        assert table.range(stop=key).count() == position
        if position < len(model):
            assert table.ceiling(key) == table.peekitem(position) == model.peekitem(position)


def test_an_index_outlasts_commits_that_move_everything_but_its_pages(db):
    model, other = SortedDict(pairs(LOADED)), db.table("other")
    for batch in batches(LATER[:150], 50):
        check(db, model)
        in_child(churn, other, LATER[:1000])
        in_child(write, db, batch, 5)
        model.update(pairs(batch))
    check(db, model)


@pytest.mark.parametrize("by", [in_child, lambda change: change()], ids=["another process", "us"])
def test_each_snapshot_has_the_index_of_its_own_pages(db, by):
    model = SortedDict(pairs(LOADED))
    for batch in batches(LATER, 800):
        before = model.copy()
        with db.transaction() as old:
            check(old, before)
            by(lambda batch=batch: write(db, batch, 40))
            model.update(pairs(batch))
            for table, expected in [(db, model), (old, before)] * 2:
                check(table, expected)
    assert db.compact()
    check(db, model)


def test_a_writers_index_follows_its_changes_and_goes_with_its_rollback(db):
    committed = SortedDict(pairs(LOADED))
    for byte, end in enumerate(["rollback", "commit", "rollback", "rollback", "commit"]):
        model = committed.copy()
        with db.transaction(write=True) as txn:
            check(txn, model)
            for prefix in (bytes([byte + 10]), bytes([byte + 100])):
                txn.range(prefix=prefix).delete()
                model = SortedDict((k, v) for k, v in model.items() if not k.startswith(prefix))
                check(txn, model)
                check(db, committed)
            getattr(txn, end)()
        committed = model if end == "commit" else committed
        check(db, committed)


def test_damage_that_comes_after_the_index_is_never_read_as_data(db, tmp_path):
    model, rng = SortedDict(pairs(LOADED)), random.Random(0)
    check(db, model)
    with db.transaction() as txn:
        start = (tmp_path / "db" / "data.mdb").read_bytes().index(pages(txn)[0][1])
    for at in (*range(start, start + 100, 3), *rng.sample(range(start + 200, start + 4000), 30)):
        refused = 0
        with flipped(tmp_path / "db", at, 1 << rng.randrange(8)):
            for key in model.keys()[:300]:
                refused += 1
                with suppress(keystore.CorruptionError):
                    assert db[key] == model[key]
                    refused -= 1
        assert refused or at < start + 200  # the index has its own copy of the directory


def test_lookups_without_a_lock_are_right_while_another_process_sweeps_and_reuses_pages(db):
    def overwrite():
        rng = random.Random(0)
        for turn in range(1500):
            keys = rng.sample(LOADED, rng.choice([1, 1, 30]))
            db.update((key, key[-4:] + bytes(rng.choice([0, 0, 0, 1, 500]))) for key in keys)
            if turn % 100 == 0:
                seen.update(states_of(db))
        return seen

    seen, rng, first = set(), random.Random(1), commit_number(db)
    with Child(overwrite) as writer:
        while writer.is_running():
            for key in rng.sample(LOADED, 200):
                assert db[key].rstrip(b"\0") == key[-4:].rstrip(b"\0")
            assert db.get(rng.choice(LATER)) is None
        assert next(writer) >= {"truncated log", "gaps in the heap"}
    assert commit_number(db) >= first + 1500


def test_an_index_from_an_upgrade_that_rolled_back_is_not_used_after_the_real_one(tmp_path):
    """In between, a process of the release before may write, and it does not count its changes."""

    def split_a_block():
        with lmdb.open(str(path), lib_version=0) as env, env.begin(write=True) as txn:
            txn.put(earlier, oracle.format_1_block(earlier, rows[:10]))
            txn.put(name, oracle.format_1_block(name, rows[10:]))

    path, expected = shutil.copytree(FORMAT_1, tmp_path / "db"), sorted(TABLES["surveyed"][1])
    with keystore.open(path, sync=False) as db:
        with db.transaction(write=True) as txn:
            txn.table("a new table, for which the store is upgraded")
            assert txn.table("surveyed").peekitem(700)[0] == expected[700]
            name, record = pages(txn.table("surveyed"))[0]
            txn.rollback()
        rows = rows_of(PageView(name, record, "").unpack(Entries()))
        earlier = name[:TAG_SIZE] + rows[10][0]
        in_child(split_a_block)
        db["upgraded"] = "now"
        table = db.table("surveyed")
        assert [table.index(key) for key in expected] == list(range(len(expected)))
