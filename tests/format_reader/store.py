"""A store's header, its tables and their epochs."""

import hashlib
import json
import struct

import lmdb

from tests.format_reader.fields import unseal
from tests.format_reader.heap import Heap
from tests.format_reader.key_codecs import key_codec
from tests.format_reader.log import Log, Position
from tests.format_reader.pages import read_run
from tests.format_reader.types import key_of, value_of


def read_records(folder):
    """All LMDB records of a store that nothing is writing to, in order."""
    with lmdb.open(str(folder), readonly=True, lock=False) as env, env.begin() as txn:
        return dict(txn.cursor())


def tables(records):
    """The tables of a store, by name."""
    version, next_number = struct.unpack("<II", unseal(b"\0keystore", records[b"\0keystore"]))
    found = {value_of("str", key[1:]): Table(records, key) for key in records if key[0] == 1}
    for table in found.values():
        assert table.format == version
        assert max(table.setup["id"], table.setup["epochs"][0]["run"]) < next_number
    return found


class Table:
    """`epochs` has the newest first. `entries` are the (code, stored value), in key order."""

    def __init__(self, records, key):
        body = unseal(key, records[key])
        self.format = {ord("{"): 1, 2: 2}[body[120]]
        counters = struct.unpack("<15Q", body[:120])
        logs = struct.unpack("<20Q", body[121:281] if self.format == 2 else bytes(160))
        self.setup = json.loads(body[281 if self.format == 2 else 120 :])
        self.heap = Heap(records, self.setup["id"])
        self.epochs = [
            Epoch(records, setup, self.heap, counters[5 + 5 * i :][:5], logs[10 * i :][:10])
            for i, setup in enumerate(self.setup["epochs"])
        ]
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
        assert not any(epoch.setup["value_snapshot"] for epoch in self.epochs)
        return [value_of(self.setup["values"], value) for _, value in self.entries]


class Epoch:
    def __init__(self, records, setup, heap, totals, numbers):
        self.setup = setup
        self.codec = key_codec(self._snapshot(records, b"k", setup["key_snapshot"]))
        if setup["value_snapshot"]:
            self._snapshot(records, b"v", setup["value_snapshot"])
        self.pages = read_run(records, setup["run"])
        self.log = Log(records, setup["run"], *(Position(*numbers[i : i + 3]) for i in (1, 4, 7)))

        self.entries, self.large_bytes, raw_bytes = [], 0, 0
        for code, value, large in self.log.laid_over(e for p in self.pages for e in p.entries):
            stored, raw_size = heap.load(value) if large else (value, len(value))
            self.entries.append((code, stored))
            self.large_bytes += len(stored) if large else 0
            raw_bytes += raw_size
        codes, values = ([entry[i] for entry in self.entries] for i in (0, 1))
        self.keys = [self.codec.decode(code) for code in codes]
        assert totals[:3] == (len(codes), sum(map(len, self.keys)), sum(map(len, codes)))
        assert totals[4] == sum(map(len, values))
        assert setup["value_snapshot"] or totals[3] == raw_bytes

    def _snapshot(self, records, letter, digest):
        name = b"\2" + self.setup["run"].to_bytes(4, "big") + letter
        saved = unseal(name, records[name])
        assert hashlib.blake2b(saved, digest_size=16).hexdigest() == digest
        return saved

    def encode(self, key):
        return self.codec.encode(key, self.setup.get("fewest_bits", False))
