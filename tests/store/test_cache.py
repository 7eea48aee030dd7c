import gc
import random
import subprocess
import sys
from bisect import bisect_left
from itertools import islice

import pytest

import keystore
from keystore._blocks import cache, writer
from keystore._support import bounded
from keystore._tables import snapshots
from tests.store.generated import noise, pairs, urls, words

STEM = random.Random(0).randbytes(700)
KEYS = {
    "words": words(3000),
    "noise": noise(3000),
    "alike for eight bytes of code": [STEM[:30] + key for key in words(2000)] + words(100),
    "alike beyond a block's name": [STEM + key for key in words(500)] + words(500),
    "runs": [bytes([byte]) * n for byte in (0, 255) for n in range(1, 300)],
}


@pytest.fixture
def limit():
    """Sets how much more the caches may hold than they do."""
    gc.collect()
    before, held = cache.set_limit(1 << 40), cache.usage()
    yield lambda size: cache.set_limit(held + size)
    cache.set_limit(before)


@pytest.mark.parametrize("room", [25_000, 1 << 30])
@pytest.mark.parametrize("key_codec", ["context", "alphabetic"])
@pytest.mark.parametrize("kind", KEYS)
def test_reads_agree_with_a_sorted_list_however_much_is_cached(
    tmp_path, monkeypatch, limit, kind, key_codec, room
):
    monkeypatch.setattr(writer, "BLOCK_SIZE", 120)
    stored, rng, held = sorted(KEYS[kind][::2]), random.Random(1), cache.usage()
    values = dict(pairs(stored))
    limit(room)
    with keystore.open(tmp_path / "db", sync=False, key_codec=key_codec) as db:
        db.update((key, b"") for key in words(70))
        db.range().delete()  # leaves a model that has not seen the keys' common start
        db.update(values)
        for key in rng.choices(KEYS[kind], k=1500):
            key = rng.choice([key, key, key[:-1], key + b"\xff"])
            rank = bisect_left(stored, key)
            assert db.get(key) == values.get(key)
            assert db.range(key).count() == len(stored) - rank
            assert list(islice(db.range(key), 2)) == stored[rank : rank + 2]
            assert next(reversed(db.range(stop=key)), None) == (stored[rank - 1] if rank else None)
        assert 0 < cache.usage() - held <= room
    assert cache.usage() == held


def test_each_reader_sees_its_own_commit(db):
    keys = urls(2000)
    db.update(dict.fromkeys(keys, b"old"))
    with db.transaction() as old:
        assert old.get_many(keys) == db.get_many(keys) == [b"old"] * 2000
        db.update(dict.fromkeys(keys, b"new"))
        assert db.get_many(keys) == [b"new"] * 2000
        assert old.get_many(keys) == [b"old"] * 2000
        assert db.get_many(keys) == [b"new"] * 2000


def test_an_idle_store_gives_way_to_a_busy_one(tmp_path, limit):
    keys, held = noise(20_000), cache.usage()
    limit(40_000)
    with keystore.open(tmp_path / "a") as idle, keystore.open(tmp_path / "b") as busy:
        for db in (idle, busy):
            db.update(pairs(keys))
            db.get_many(keys)
        for _ in range(15):
            busy.get_many(keys)
        idle.close()
        assert cache.usage() - held > 30_000


def test_a_lookup_outside_a_transaction_sees_each_commit_of_another_process(db, tmp_path):
    keys = urls(500)
    db.update(dict.fromkeys(keys, b"old") | {b"large": b"x" * 5000})
    assert [db[key] for key in keys] == [b"old"] * 500
    assert (db[b"large"], b"large" in db, b"small" in db) == (b"x" * 5000, True, False)
    script = "import keystore, sys; keystore.open(sys.argv[1]).range(prefix=b'HTTPS').delete()"
    subprocess.run([sys.executable, "-c", script, tmp_path / "db"], check=True)
    assert not any(key in db for key in keys)


def test_cached_blocks_do_not_outlast_a_dropped_table_or_a_closed_store(open_store):
    keys, db, other = urls(500), open_store(), open_store()
    table = db.table("t")
    table.update(pairs(keys))
    db.drop_table("t")
    again = db.table("t")
    again.update(pairs(keys))
    assert all(key in again for key in keys)
    with pytest.raises(keystore.Error, match="dropped"):
        table.get(keys[-1])
    db.close()
    with pytest.raises(keystore.Error, match="closed"):
        again.get(keys[-1])
    assert keys[-1] in other.table("t")


def test_a_commit_frees_the_cache_of_the_one_before(db):
    keys, held = urls(2000), cache.usage()
    db.update(pairs(keys))
    db.get_many(keys)
    assert cache.usage() > held
    db[b"one"] = b"more"
    assert cache.usage() <= held


def test_loaded_snapshots_stay_within_a_limit_however_many_tables_are_read(db, monkeypatch):
    monkeypatch.setattr(bounded, "LIMIT", 100_000)
    gc.collect()
    held = len(snapshots._loaded)
    for n in range(40):
        db.table(str(n)).update(pairs(words(100, seed=n)))
    for n in [*range(40), *range(40)]:
        assert list(db.table(str(n))) == sorted(words(100, seed=n))
    gc.collect()
    assert 1 < len(snapshots._loaded) - held <= 100_000 // 8192 + 1
