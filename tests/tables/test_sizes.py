"""A table stays small while it is written, with the limits that users have."""

import random

import pytest

from keystore._storage.transaction import PAGE
from tests.keysets import noise, words
from tests.store.states import page_sizes
from tests.store.writing import batches, pairs, write

KEYS = noise(60_000)
SLACK = 400 << 10  # freed pages that wait for reuse, which a small file has as many of as a larger


def fill(db):
    sizes = page_sizes(db)
    return sum(sizes) / (PAGE * len(sizes))


def replace(db, old, new):
    for doomed, added in zip(batches(old), batches(pairs(new) or old), strict=True):
        with db.transaction(write=True) as txn:
            for key in doomed:
                del txn[key]
            for key, value in added if new else ():
                txn[key] = value


def test_pages_stay_full_under_random_inserts(db):
    for part in batches(KEYS[:40_000], 10_000):
        write(db, part)
        assert fill(db) > 0.85


@pytest.mark.parametrize("reverse", [False, True])
def test_pages_stay_full_under_sequential_inserts(db, reverse):
    write(db, sorted(KEYS[:20_000], reverse=reverse), 20)
    assert fill(db) > 0.85


def test_pages_stay_full_under_random_deletes(db):
    db.update(pairs(KEYS[:40_000]))
    for part in batches(KEYS[:30_000], 10_000):
        replace(db, part, [])
        assert fill(db) > 0.85


def test_pages_and_the_file_stay_small_while_every_key_is_replaced(db):
    db.update(pairs(KEYS[:30_000]))
    loaded = db.stats().file_bytes
    replace(db, KEYS[:30_000], KEYS[30_000:])
    assert fill(db) > 0.85
    assert db.stats().file_bytes < 1.35 * loaded + SLACK


@pytest.mark.parametrize("size", [100, 3000])
def test_a_twentieth_more_keys_grow_the_file_by_little(db, size):
    db.update(pairs(KEYS[:57_000]))
    loaded = db.stats().file_bytes
    write(db, KEYS[57_000:], size)
    assert db.stats().file_bytes < 1.25 * loaded + SLACK


@pytest.mark.parametrize("size", [385, 500, 1400, 2100, 4081, 6000, 100_000])
@pytest.mark.parametrize("in_commits", [False, True])
def test_values_of_any_size_waste_little(db, size, in_commits):
    rng, keys = random.Random(0), words(4_000_000 // size)
    for batch in batches(keys, 1 + len(keys) // 100 if in_commits else len(keys)):
        db.update((key, rng.randbytes(size)) for key in batch)
    assert db.stats().file_bytes < 1.25 * size * len(keys)
