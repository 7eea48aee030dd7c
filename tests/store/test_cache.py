import gc
import random
import subprocess
import sys

import pytest

import keystore
from keystore._support import bounded
from keystore._tables import snapshots
from tests.keysets import noise, urls, words
from tests.store.writing import pairs

STEM = random.Random(0).randbytes(700)
KEYS = {
    "words": words(3000),
    "noise": noise(3000),
    "alike for eight bytes of code": [STEM[:30] + key for key in words(2000)] + words(100),
    "alike beyond a block's name": [STEM + key for key in words(500)] + words(500),
    "runs": [bytes([byte]) * n for byte in (0, 255) for n in range(1, 300)],
}


def test_each_reader_sees_its_own_commit(db):
    keys = urls(2000)
    db.update(dict.fromkeys(keys, b"old"))
    with db.transaction() as old:
        assert old.get_many(keys) == db.get_many(keys) == [b"old"] * 2000
        db.update(dict.fromkeys(keys, b"new"))
        assert db.get_many(keys) == [b"new"] * 2000
        assert old.get_many(keys) == [b"old"] * 2000
        assert db.get_many(keys) == [b"new"] * 2000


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
