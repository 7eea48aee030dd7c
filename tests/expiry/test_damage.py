import math
import random

import pytest

import keystore
from tests.faults.damage.trial import BLOCK

SIZE = 6000


def ttl_of(key):
    return math.inf if key % 10 == 0 else 1 + key % 97


@pytest.fixture
def data(open_store, clock, tmp_path):
    """The file of a store with a table whose entries have many deadlines."""
    with open_store() as db:
        table = db.table("cache", keys="int", values="str", ttl=60)
        with table.transaction(write=True) as txn:
            for key in range(SIZE):
                txn.put(key, f"value {key}", ttl_of(key))
        db.compact()
    return (tmp_path / "db" / "data.mdb").read_bytes()


def with_block_zeroed(data, block, folder):
    folder.mkdir()
    (folder / "data.mdb").write_bytes(
        data[: block * BLOCK] + bytes(BLOCK) + data[(block + 1) * BLOCK :]
    )
    return folder


def test_deadlines_survive_salvage_whichever_block_is_lost(data, clock, tmp_path):
    start, saved = clock.now, []
    for block in range(len(data) // BLOCK):
        clock.now, new = start, tmp_path / f"new {block}"
        report = keystore.salvage(with_block_zeroed(data, block, tmp_path / str(block)), new)
        assert {table["table"] for table in report["tables"]} <= {"", "cache"}
        with keystore.open(new, sync=False) as db:
            db.verify()
            table = db.table("cache", ttl=60)
            keys = list(table)
            for key in random.Random(block).sample(keys, 50):
                assert (table[key], table.time_left(key)) == (f"value {key}", ttl_of(key))
            clock.now += 50
            live = sum(ttl_of(key) > 50 for key in keys)
            assert (len(table), table.purge()) == (live, len(keys) - live)
        saved.append(len(keys))
    assert 0.8 * SIZE < min(saved) < max(saved) == SIZE


def test_writes_go_on_while_expired_entries_are_in_a_damaged_block(data, clock, tmp_path):
    block = data.index(b"value 3000") // BLOCK
    clock.now += 100
    with keystore.open(with_block_zeroed(data, block, tmp_path / "bad"), sync=False) as db:
        table = db.table("cache")
        with pytest.raises(keystore.CorruptionError):
            table.get(3000)
        for key in range(SIZE, SIZE + 4000):
            table[key] = ""
        assert len(table) == SIZE // 10 + 4000
        assert table.stats().expired < SIZE // 5


def test_deleting_a_damaged_range_heals_the_table_and_its_index(data, clock, tmp_path):
    block = data.index(b"value 3000") // BLOCK
    clock.now += 50
    with keystore.open(with_block_zeroed(data, block, tmp_path / "bad"), sync=False) as db:
        table = db.table("cache")
        live = [key for key in range(SIZE) if ttl_of(key) > 50]
        kept = [key for key in live if not 2000 <= key < 4000]
        assert table.range(2000, 4000).delete() == len(live) - len(kept)
        db.verify()
        assert (list(table), len(table)) == (kept, len(kept))
