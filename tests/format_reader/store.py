"""A store's header, its tables and their epochs."""

import hashlib
import json
import math
import struct

import lmdb

from tests.format_reader.fields import unseal
from tests.format_reader.heap import Heap
from tests.format_reader.key_codecs import key_codec
from tests.format_reader.log import Log, Position
from tests.format_reader.pages import read_run
from tests.format_reader.types import key_of, value_of
from tests.format_reader.values import Auto


def read_records(folder):
    """All LMDB records of a store that nothing is writing to, in order."""
    with lmdb.open(str(folder), readonly=True, lock=False) as env, env.begin() as txn:
        return dict(txn.cursor())


def tables(records):
    """The tables of a store, by name."""
    header = unseal(b"\0keystore", records[b"\0keystore"])
    version, next_number = struct.unpack_from("<II", header)
    seals = [int.from_bytes(records[key][:4], "little") for key in records if b"\1" < key < b"\2"]
    assert header[8:] == (struct.pack("<I", sum(seals) % 2**32) if version == 3 else b"")
    found = {value_of("str", key[1:]): Table(records, key) for key in records if key[0] == 1}
    for table in found.values():
        assert table.format == version
        assert max(table.setup["id"], table.setup["epochs"][0]["run"]) < next_number
    return found


class Table:
    """`epochs` has the newest first. `entries` are the (code, stored value), in key order."""

    def __init__(self, records, key):
        body = unseal(key, records[key])
        self.format = {ord("{"): 1, 2: 2, 3: 3}[body[120]]
        counters = struct.unpack("<15Q", body[:120])
        end = {1: 120, 2: 281, 3: 897}[self.format]
        *logs, new_sum, old_sum = struct.unpack("<22Q", body[121 : min(end, 297)].ljust(176, b"\0"))
        self.setup = json.loads(body[end:])
        self.heap = Heap(records, self.setup["id"])
        self.epochs = [
            Epoch(records, setup, self.heap, counters[5 + 5 * i :][:5], logs[10 * i :][:10])
            for i, setup in enumerate(self.setup["epochs"])
        ]
        for epoch, page_sum in zip(self.epochs, (new_sum, old_sum), strict=False):
            assert sum(page.digest for page in epoch.pages) % 2**32 == page_sum
            check_parity(records, value_of("str", key[1:]), self.setup, epoch.setup)
        self.entries = [entry for epoch in self.epochs for entry in epoch.entries]
        assert self.heap.size == sum(epoch.large_bytes for epoch in self.epochs)
        assert all(self._home(key) is epoch for epoch in self.epochs for key in epoch.keys)
        survey_run = self.setup["survey_run"]
        self.sample = None if survey_run is None else read_run(records, survey_run)

    def _home(self, key):
        return self.epochs[0 if key < bytes.fromhex(self.setup["watermark"]) else -1]

    def encode(self, key):
        return self._home(key).encode(key)

    def keys(self):
        return [key_of(self.setup["keys"], key) for epoch in self.epochs for key in epoch.keys]

    def values(self):
        raw = [value for epoch in self.epochs for value in epoch.values]
        end = -6 if "ttl" in self.setup else None
        return [value_of(self.setup["values"], value[:end]) for value in raw]

    def deadlines(self):
        """Of a table with a ttl, in seconds since 1970."""
        numbers = [int.from_bytes(raw[-6:], "big") for epoch in self.epochs for raw in epoch.values]
        return [math.inf if number == 2**48 - 1 else number / 1000 for number in numbers]


def check_parity(records, name, table, epoch):
    stem = b"\2" + epoch["run"].to_bytes(4, "big")
    if stem + b"p" in records:
        body = unseal(stem + b"p", records[stem + b"p"])
        keys, values = records[stem + b"k"], records.get(stem + b"v", b"")
        magic, size, *sizes = struct.unpack_from("<4s3I", body)
        assert (magic, sizes) == (b"KSPA", [len(keys), len(values)])
        alone = {"epochs": [{"fewest_bits": False} | epoch], "survey_run": None}
        alone |= {"watermark": "", "surveyed": ""}
        assert json.loads(body[16 : 16 + size]) == [name, table | alone]
        parity = bytearray(min(len(keys + values), 4096))
        for i, byte in enumerate(keys + values):
            parity[i % 4096] ^= byte
        assert body == (body[: 16 + size] + parity).ljust(2048, b"\0")


class Epoch:
    def __init__(self, records, setup, heap, totals, numbers):
        self.setup = setup
        self.codec = key_codec(self._snapshot(records, b"k", setup["key_snapshot"]))
        self.decode = bytes  # or None for a value codec that this reader does not know
        if setup["value_snapshot"]:
            saved = self._snapshot(records, b"v", setup["value_snapshot"])
            self.decode = Auto(saved).decode if saved.startswith(b"\1auto\n") else None
        self.pages = read_run(records, setup["run"])
        self.log = Log(records, setup["run"], *(Position(*numbers[i : i + 3]) for i in (1, 4, 7)))

        self.entries, self.large_bytes = [], 0
        for code, value, large in self.log.laid_over(e for p in self.pages for e in p.entries):
            stored, raw_size = heap.load(value) if large else (value, len(value))
            self.entries.append((code, stored))
            self.large_bytes += len(stored) if large else 0
            assert not (large and self.decode) or raw_size == len(self.decode(stored))
        codes, values = ([entry[i] for entry in self.entries] for i in (0, 1))
        self.keys = [self.codec.decode(code) for code in codes]
        assert totals[:3] == (len(codes), sum(map(len, self.keys)), sum(map(len, codes)))
        assert totals[4] == sum(map(len, values))
        self.values = self.decode and list(map(self.decode, values))
        assert not self.decode or totals[3] == sum(map(len, self.values))

    def _snapshot(self, records, letter, digest):
        name = b"\2" + self.setup["run"].to_bytes(4, "big") + letter
        saved = unseal(name, records[name])
        assert hashlib.blake2b(saved, digest_size=16).hexdigest() == digest
        return saved

    def encode(self, key):
        return self.codec.encode(key, self.setup.get("fewest_bits", False))
