"""How pages are cut, joined and named."""

import os
import random

import lmdb
import pytest

from keystore._blocks import labels, writer
from keystore._upkeep import review
from tests.keysets import urls, uuids
from tests.store.states import page_sizes
from tests.store.writing import batches, pairs, record_count, write


def test_thin_pages_merge(db):
    keys = uuids(10_000)
    db.update(pairs(keys))
    full = record_count(db)
    for batch in batches(keys[500:]):
        with db.transaction(write=True) as txn:
            for key in batch:
                del txn[key]
    assert record_count(db) < full / 5
    assert list(db) == sorted(keys[:500])
    db.verify()


def test_overwriting_splits_no_page(db):
    keys = uuids(10_000)
    db.update(pairs(keys))
    packed = len(page_sizes(db))
    write(db, keys[:2000])
    assert len(page_sizes(db)) == packed


@pytest.mark.parametrize("empty", [lambda db: db.range().delete(), lambda db: db.clear()])
def test_an_emptied_table_leaves_no_records(db, empty):
    at_first = record_count(db)
    db.update((key, key * (1 if key[0] % 8 else 100)) for key in uuids(3000))
    empty(db)
    keeps_its_model = db.stats().epoch == 1  # and with that its parity record
    assert record_count(db) == at_first + keeps_its_model


def test_random_writes_take_under_half_of_plain_lmdb(db, tmp_path):
    keys = urls(20_000)
    write(db, keys)
    with lmdb.open(str(tmp_path / "plain"), 1 << 28, sync=False) as plain:
        for batch in batches(pairs(keys)):
            with plain.begin(write=True) as txn:
                txn.cursor().putmulti(batch)
    assert db.stats().file_bytes < os.path.getsize(tmp_path / "plain" / "data.mdb") / 2


ORDERS = {
    "ascending": lambda n: range(n),
    "descending": lambda n: range(n, 0, -1),
    "inwards": lambda n: [n - i // 2 if i % 2 else i // 2 for i in range(n)],
    "random": lambda n: random.Random(0).sample(range(n), n),
}


@pytest.mark.parametrize("order", ORDERS)
def test_keys_that_share_more_than_lmdb_holds_cost_few_writes_each(db, spy, monkeypatch, order):
    monkeypatch.setattr(review, "MIN_ENTRIES", 10**9)  # a model would learn the stem away
    monkeypatch.setattr(writer, "PAGE_SIZE", 96)
    stem, count = random.Random(0).randbytes(700), 1200
    keys = [stem + i.to_bytes(2, "big") for i in ORDERS[order](count)]
    spreads = spy(labels, "_labels_in")
    with db.transaction(write=True) as txn:
        for key in keys:
            txn.update({key: key[-50:]})
        assert txn._state.storage.change_count < 20 * count
    assert record_count(db) > count / 2
    assert spreads or order in ("ascending", "random")
    assert db.get_many(keys) == [key[-50:] for key in keys]
    assert list(db) == sorted(keys)
    assert db.range(stem + b"\1", stem + b"\2").count() == 256
    db.verify()


def test_the_longest_keys_may_differ_in_their_last_byte_alone(db):
    stem = random.Random(0).randbytes(65_534)
    keys = [stem + bytes([byte]) for byte in random.Random(0).sample(range(256), 40)]
    write(db, keys, 3)
    db.new_epoch()
    del db[keys.pop()]
    assert 0 < db.stats().moved < 1
    assert list(reversed(db.range(prefix=stem))) == sorted(keys, reverse=True)
    db.verify()
