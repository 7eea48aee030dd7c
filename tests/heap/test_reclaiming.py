"""Deleting many scattered large values, as a user sees it."""

import random

import pytest

from keystore._upkeep import reclaim
from tests.store.writing import batches

TOTAL = 16_000_000


def fill(db, size):
    """Keys arrive in random order, so those of a range have their values all over the heap."""
    rng = random.Random(0)
    pairs = [(b"%06d" % i, rng.randbytes(size)) for i in range(TOTAL // size)]
    for batch in batches(rng.sample(pairs, len(pairs)), 100_000 // size):
        db.update(batch)
    return pairs[: len(pairs) // 4], dict(pairs[len(pairs) // 4 :])


def records_of(db):
    with db._handle.begin(write=False) as storage:
        return dict(storage.between(b"", b"\xff"))


@pytest.mark.parametrize("size", [1000, 5000, 50_000])
def test_a_range_delete_does_not_grow_the_file_and_its_space_is_used_again(db, size):
    doomed, kept = fill(db, size)
    before = db.stats().file_bytes
    assert db.range(stop=min(kept)).delete() == len(doomed)
    assert db.stats().file_bytes <= before + 0.02 * TOTAL
    assert db == kept
    for batch in batches(doomed, 100_000 // size):
        db.update(batch)
    assert db.stats().file_bytes <= 1.12 * TOTAL
    db.verify()


def test_the_deleting_commit_writes_little_and_a_later_write_reclaims(db, monkeypatch):
    _, kept = fill(db, 5000)
    before = records_of(db)
    with monkeypatch.context() as patch:  # as if the process were killed after that commit
        patch.setattr(reclaim, "catch_up", lambda table: None)
        db.range(stop=min(kept)).delete()
    after = records_of(db)
    assert sum(len(record) for key, record in after.items() if before.get(key) != record) < 30_000
    db.verify()
    db.update((b"later %d" % i, b"") for i in range(100))
    assert sum(map(len, records_of(db).values())) < 0.78 * TOTAL
    db.verify()


def test_reclaiming_waits_while_a_reader_holds_the_freed_pages(db):
    doomed, kept = fill(db, 5000)
    before = db.stats().file_bytes
    with db.transaction() as reader:
        db.range(stop=min(kept)).delete()
        assert db.stats().file_bytes < before + 0.05 * TOTAL
        assert reader[doomed[0][0]] == doomed[0][1]
    db.verify()
