import json
import random
import subprocess
import sys
import tracemalloc

import pytest

import keystore
from keystore.codec import coder
from keystore.codec._values.primed import PrimedSnapshot
from tests import format_reader
from tests.keysets import noise, sentences, words
from tests.records import records, text
from tests.store.writing import batches

CODERS = [
    "simple",
    "dynamic",
    "length-restricted",
    "alphabetic",
    "unequal-cost",
    "zstd",
    "auto",
    coder("length-restricted", ell=1, distinct=True),
    coder("unequal-cost", costs=(2, 3)),
]
TEXT = dict(zip(words(150), sentences(150), strict=True))
ODD = {b"empty": b"", b"zero": b"\0", b"all": bytes(range(256)), b"large": b"to be " * 2500}


@pytest.mark.parametrize("value_codec", CODERS, ids=str)
def test_each_coder_shrinks_short_values_and_is_recorded(open_store, value_codec):
    with open_store(value_codec=value_codec) as db:
        db.update(TEXT)
        assert db.stats().value_ratio > 1.2
        db.update(ODD)
    db = open_store()
    assert db.options["value_codec"] == value_codec
    assert db == TEXT | ODD
    assert db.stats().value_bytes == sum(map(len, (TEXT | ODD).values()))
    db.verify()


@pytest.mark.parametrize("value_codec", CODERS[1:7])
def test_a_value_that_would_not_shrink_costs_one_byte_at_most(open_store, value_codec):
    db = open_store(value_codec=value_codec)
    db.update(TEXT)
    for size in (0, 1, 2, 100, 1899, 1900, 1901, 20_000):
        before, value = db.stats().encoded_value_bytes, random.Random(size).randbytes(size)
        db[b"%d" % size] = value
        assert db.stats().encoded_value_bytes - before <= size + 1
        assert db[b"%d" % size] == value


def test_compact_changes_the_coder(open_store):
    db = open_store()
    db.update(TEXT | ODD)
    other = db.table("other")
    for value_codec in ("dynamic", "zstd", CODERS[-1], "none"):
        db.compact(value_codec=value_codec)
        assert db.options["value_codec"] == value_codec
        assert (db.stats().value_ratio > 1.2) == (value_codec != "none")
        assert db == TEXT | ODD
        db.verify()
    assert db.stats().value_ratio == 1
    other.compact(value_codec="dynamic")
    assert (db.options["value_codec"], other.options["value_codec"]) == ("none", "dynamic")


def test_an_unknown_coder_changes_nothing(db, tmp_path):
    db.update(TEXT)
    with pytest.raises(ValueError, match="unknown value_codec 'lz4'"):
        db.compact(value_codec="lz4")
    with pytest.raises(ValueError, match="unknown value_codec 'lz4'"):
        keystore.open(tmp_path / "new", value_codec="lz4")
    assert db == TEXT
    assert not (tmp_path / "new").exists()


def test_keys_and_counts_decode_no_value(open_store, spy):
    decoded = spy(PrimedSnapshot, "decompress")
    db, keys = open_store(value_codec="dynamic"), sorted(TEXT | ODD)
    db.update(TEXT | ODD)
    assert list(db) == list(db.range().keys()) == keys
    assert db.range(keys[10]).count() == len(keys) - 10
    assert b"large" in db and db.range(prefix=b"l")
    db[keys[0]] = b"replaced"
    del db[b"large"]
    assert db.range(keys[-5]).delete() == 5
    assert not decoded
    assert db[keys[0]] == b"replaced"
    assert len(decoded) == 1


def test_large_values_are_freed_when_replaced(db):
    for value in noise(30):
        db[b"key"] = value * 60_000
    assert db[b"key"] == value * 60_000
    assert db.stats().file_bytes < 6 << 20
    db.verify()


def test_json_values_come_back_as_json_would_give_them(open_store):
    db = open_store(keys="str", values="json", value_codec="dynamic")
    values = [None, True, 10**30, -0.5, "é\udc80", [1, (2,)], {"a": {"b": []}}, {1: 2}]
    db.update((str(i), value) for i, value in enumerate(values))
    assert list(db.values()) == json.loads(json.dumps(values))
    assert "0" in db and db.get("0", "missing") is None


def test_what_is_not_json_is_refused(open_store):
    db, circular = open_store(values="json"), []
    circular.append(circular)
    for value, error in ((b"", TypeError), (float("nan"), ValueError), (circular, ValueError)):
        with pytest.raises(error, match="JSON"):
            db[b"key"] = value
    assert not db


def mixed_values():
    rng = random.Random(0)
    values = records(1500) + [rng.randbytes(n) for n in (0, 1, 8, 64, 65, 383, 384, 5000, 70_000)]
    values += [text(size) for size in (300, 3000, 20_000, 70_000)] + [bytes(100_000)]
    return {b"%05d" % i: value for i, value in enumerate(rng.sample(values, len(values)))}


def test_auto_serves_a_mixed_table_through_every_read_and_every_epoch(open_store, tmp_path):
    db, expected = open_store(value_codec="auto"), mixed_values()
    for batch in batches(list(expected.items()), 40):
        db.update(batch)
    for _ in range(2):
        assert list(db.items()) == sorted(expected.items())
        assert list(db.range(reverse=True).values()) == list(expected.values())[::-1]
        assert db.get_many(expected) == [db[key] for key in expected] == list(expected.values())
        assert db.stats().value_bytes == sum(map(len, expected.values()))
        db.verify()
        db.new_epoch()
        db[b"00000"] = expected[b"00000"]  # which begins the move
    db.close()
    (table,) = format_reader.tables(format_reader.read_records(tmp_path / "db")).values()
    assert table.values() == list(expected.values())


def test_compact_converts_a_table_to_auto_and_back(db):
    db.update(expected := mixed_values())
    plain = db.stats().file_bytes
    db.compact(value_codec="auto")
    assert db.options["value_codec"] == "auto" and db == expected
    assert db.stats().file_bytes < 0.55 * plain
    db.compact(value_codec="none")
    assert db == expected and db.stats().value_ratio == 1
    db.verify()


@pytest.mark.parametrize("size", [4, 8, 16])
def test_auto_costs_short_random_values_nothing(open_store, size):
    rng = random.Random(0)
    pairs = [(word, rng.randbytes(size)) for word in words(2000)]
    db = open_store(value_codec="auto")
    db.update(pairs)
    assert db.stats().value_ratio == 1


@pytest.mark.parametrize("value_codec", ["zstd", "auto"])
def test_moves_and_scans_unpack_few_values_at_once_however_far_they_shrink(open_store, value_codec):
    db = open_store(value_codec=value_codec)
    db.update((b"%03d" % i, bytes(500_000 + i)) for i in range(100))
    db.update(zip(words(300), records(300), strict=True))
    tracemalloc.start()
    try:
        assert sum(map(len, db.values())) > 50_000_000
        db.new_epoch()
        db.compact(value_codec="zstd" if value_codec == "auto" else "auto")
        db.verify()
        assert tracemalloc.get_traced_memory()[1] < 15_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("value_codec", ["zstd", "auto"])
def test_a_table_trains_and_codes_while_python_exits(tmp_path, value_codec):
    script = """
import keystore, os, sys
class Late:
    def __del__(self):
        self.db.update((b"%d" % i, b"value number %d, " % i * 4) for i in range(3000))
        self.db[b"long"] = b"long" * 9999
        os.write(1, b"%d" % len(self.db[b"long"]))
late = Late()
late.db = keystore.open(sys.argv[1], sync=False, value_codec=sys.argv[2])
"""
    command = [sys.executable, "-c", script, tmp_path / "db", value_codec]
    run = subprocess.run(command, capture_output=True, timeout=60)
    assert (run.stderr, run.stdout) == (b"", b"39996")
    with keystore.open(tmp_path / "db") as db:
        assert db.stats().epoch == 1
