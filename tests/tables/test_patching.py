"""A page index is patched where the journal says that pages have changed."""

import random

import pytest
from sortedcontainers import SortedDict

from keystore._blocks import index, writer
from tests.keysets import noise
from tests.store.processes import in_child
from tests.store.writing import pairs, state


def pages_read(db):
    """In making the index of the newest commit."""
    with db.transaction() as txn:
        txn.peekitem(len(txn) // 2)
        return state(txn).view.new.pages_indexed(txn._state.storage.cursor)


@pytest.mark.parametrize("by", [in_child, lambda change: change()], ids=["another process", "us"])
@pytest.mark.parametrize("size", [4000, 40_000])
def test_a_change_at_both_ends_of_a_table_of_any_size_rereads_few_pages(db, monkeypatch, by, size):
    monkeypatch.setattr(index, "SEGMENT_PAGES", 8)
    keys = [b"%08d" % i for i in range(size + 100)]
    db.update((key, bytes(200)) for key in keys[:size])
    assert pages_read(db) > size // 25

    def rotate():
        with db.transaction(write=True) as txn:
            for old, new in zip(keys, keys[size:], strict=False):
                del txn[old]
                txn[new] = bytes(200)

    by(rotate)
    assert 0 < pages_read(db) < 40
    assert db.index(keys[-1]) == size - 1 and db.peekitem(size // 2)[0] == keys[size // 2 + 100]


@pytest.mark.parametrize("stem", [b"", noise(1)[0] * 3, random.Random(0).randbytes(600)], ids=len)
def test_positions_stay_right_through_changes_anywhere_and_rollbacks(db, monkeypatch, stem):
    monkeypatch.setattr(index, "SEGMENT_PAGES", 2)
    monkeypatch.setattr(writer, "PAGE_SIZE", 300)
    monkeypatch.setattr("keystore._upkeep.review.MIN_ENTRIES", 10**9)  # so that the stem stays long
    rng, keys = random.Random(0), sorted(stem + key for key in noise(3000))
    model = SortedDict(pairs(keys[::2]))
    db.update(model)
    for _ in range(60):
        changed = model.copy()
        with db.transaction(write=True) as txn:
            for _ in range(rng.choice([1, 1, 2, 15])):
                start = rng.choice([0, 2900, rng.randrange(2900)])
                some = keys[start : start + rng.choice([3, 100])]
                if rng.random() < 0.5:
                    txn.update(pairs(some))
                    changed.update(pairs(some))
                else:
                    txn.range(some[0], some[-1]).delete()
                    for key in some[:-1]:
                        changed.pop(key, None)
                if rng.random() < 0.3:
                    assert txn.range(stop=keys[1500]).count() == changed.bisect_left(keys[1500])
            if rng.random() < 0.2:
                txn.rollback()
            else:
                model = changed
        for position in rng.sample(range(len(model)), 10):
            assert db.peekitem(position) == model.peekitem(position)
            assert db.range(stop=model.keys()[position]).count() == position
    db.verify()
