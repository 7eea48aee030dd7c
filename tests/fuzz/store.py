"""The fuzz target for a whole store, in which one block is replaced and sealed anew."""

import tempfile
from contextlib import contextmanager, suppress

import pytest

import keystore
from keystore._blocks import writer
from keystore._epochs import schedule
from keystore._support.seal import seal
from keystore._upkeep import verify

from .. import keysets
from .targets import TEXT, attempt, choose

LARGE = b"".join(keysets.noise(150))


class Store:
    """Reads, writes, moves and verifies a table that is in mid-move. Every change rolls back."""

    def __init__(self):
        self.folder = tempfile.TemporaryDirectory()
        self.db = keystore.open(self.folder.name, sync=False)
        self.keys = sorted(set(keysets.words(120)))
        self.blocks = []
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(writer, "BLOCK_SIZE", 255)
            patch.setattr(schedule, "MIN_MOVE", 1024)
            self.fill("plain", lambda i: i.to_bytes(4, "big"))
            self.fill("coded", lambda i: LARGE if i % 50 == 9 else TEXT[i : i + i % 12], True)
        self.seeds = [bytes([i]) + body for i, (_, _, body) in enumerate(self.blocks)]

    def fill(self, name, value, coded=False):
        options = {"keys": "str", "value_codec": "dynamic", "key_codec": "alphabetic"}
        table = self.db.table(name, **(options if coded else {}))
        keys = self.typed(name)
        table.update((key, value(i)) for i, key in enumerate(keys))
        table.new_epoch()
        table[keys[0]] = value(0)
        assert 0 < table.stats().moved < 1
        with self.db.transaction() as txn:
            for run in txn._work.find(name).loaded.runs:
                found = txn._work.records.between(run.tag + b"\0", run.end)
                self.blocks += [(name, key, record[4:]) for key, record in found]

    def typed(self, name):
        return [key.decode() for key in self.keys] if name == "coded" else self.keys

    @contextmanager
    def damaged(self, name, key, body):
        txn = self.db.transaction(write=True)
        try:
            txn._work.records.put(key, seal(key, body))
            yield txn.table(name), txn._work
        finally:
            txn.rollback()

    def __call__(self, data):
        (name, key, _), body = choose(self.blocks, data)
        keys = self.typed(name)
        low, high = keys[10], keys[-10]
        with self.damaged(name, key, body) as (table, _):
            for sought in keys[::3]:
                attempt(table.get, sought)
                attempt(table.floor, sought)
            attempt(table.get_many, keys)
            for view in (table.range(), table.range(low, high, reverse=True)):
                for read in (view.keys, view.values, view.items):
                    attempt(list, read())
                attempt(view.count)
        for change in (
            lambda table, work: table.update((key, b"new") for key in keys[::7]),
            lambda table, work: table.range(low, high).delete(),
            lambda table, work: schedule.move(work.find(name), 1 << 20),
        ):
            with self.damaged(name, key, body) as (table, work), suppress(keystore.CorruptionError):
                change(table, work)
                work.find(name).save()
        with self.damaged(name, key, body) as (_, work):
            verify.verify(work.records, None)
