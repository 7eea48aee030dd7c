"""The fuzz targets for a whole store, in which one record is replaced and sealed anew."""

import random
import shutil
import tempfile
from contextlib import contextmanager, suppress

import pytest

import keystore
from keystore._admin import verify
from keystore._blocks import writer
from keystore._support.progress import Progress
from keystore._support.seal import crc32c, seal
from keystore._tables import layout
from keystore._txn.state import TransactionState
from keystore._upkeep import move, schedule

from .. import keysets
from ..blocks import oracle
from ..blocks.rows import rows_of
from ..fixtures import contents
from ..log import oracle as logs
from ..store.states import FORMAT_1, large_values, pages, states_of
from ..store.writing import state
from .targets import TEXT, attempt, choose

LARGE = b"".join(keysets.noise(100))


class DamagedStore:
    """Reads, writes, sweeps, moves and verifies a damaged table. Every change rolls back.

    A subclass says which records of a table it replaces, and how it seals their new bodies.
    """

    def __init__(self):
        self.folder = tempfile.TemporaryDirectory()
        self.keys = {}  # by table
        self.fill()
        self.records, self.seeds, self.in_memory = [], [], []
        for name in self.keys:
            with self.db.table(name).transaction() as txn:
                self.in_memory += txn._view.schema.epochs  # as loading their snapshots is slow
                for key, body in self.candidates(txn):
                    self.seeds.append(bytes([len(self.records)]) + body)
                    self.records.append((name, key))

    def fill(self):
        self.db = keystore.open(self.folder.name, sync=False)
        words, stem = keysets.words(120), random.Random(0).randbytes(1700)
        coded = {"keys": "str", "value_codec": "dynamic", "key_codec": "alphabetic"}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(writer, "PAGE_SIZE", 255)
            patch.setattr(writer, "BLOCK_SIZE", 80)
            patch.setattr(schedule, "MIN_MOVE", 512)
            patch.setattr(schedule, "MOVE_SPEED", 1)
            self.fill_table("plain", words, lambda i: i.to_bytes(4, "big"))
            strings = [word.decode() for word in words]
            self.fill_table("coded", strings, lambda i: TEXT[i : i + i % 12], **coded)
            self.fill_table("long", [stem + word for word in words[:24]], lambda i: bytes(200))
        assert "labelled pages" in states_of(self.db.table("long"))

    def fill_table(self, name, keys, value, /, **options):
        """Leave it in mid-move, with large values, and writes of each kind waiting."""
        table, keys = self.db.table(name, **options), sorted(keys)
        table.update((key, LARGE if i % 20 == 9 else value(i)) for i, key in enumerate(keys))
        table.new_epoch()
        table[keys[0]] = value(0)
        with table.transaction(write=True) as txn:
            txn[keys[1]], txn[keys[-1] + keys[0][-1:]] = value(7), LARGE
            del txn[keys[9]], txn[keys[-2]]
        assert "writes waiting" in states_of(table) and 0 < table.stats().moved < 1
        self.keys[name] = keys

    @contextmanager
    def damaged(self, name, key, body):
        with self.db._handle.begin(write=True) as records:
            records.cache.clear()  # so that each input meets the same store
            self.replace(records, name, key, body)
            work = TransactionState(records)
            yield keystore.TransactionTable(work, work.table(name, {}))

    def __call__(self, data):
        (name, key), body = choose(self.records, data)
        keys = self.keys[name]
        low, high = keys[3], keys[-3]
        with self.damaged(name, key, body) as table:
            for sought in keys[:: 1 + len(keys) // 20]:
                attempt(table.get, sought)
                attempt(table.floor, sought)
            attempt(table.get_many, keys)
            for view in (table.range(), table.range(low, high, reverse=True)):
                for read in (view.keys, view.items):
                    attempt(list, read())
                attempt(view.count)
            for position in {0, len(table) // 3, len(table) - 70, len(table) - 1}:
                if 0 <= position < len(table):
                    attempt(table.peekitem, position)
        for change in (
            lambda table: table.update((key, b"new") for key in keys[::2]),
            lambda table: table.update((key, LARGE) for key in keys[9::25]),
            lambda table: table.range(low, high).delete(),
            lambda table: move.move(state(table), 1 << 20),
            lambda table: [e.sweep(state(table).storage, 1) for e in state(table).view.epochs],
        ):
            with self.damaged(name, key, body) as table, suppress(keystore.CorruptionError):
                change(table)
                schedule.keep_up(state(table))
                state(table).save()
        with self.damaged(name, key, body) as table:
            verify._TableCheck(table._state.storage, table._view, Progress(None, 0)).run()


class Store(DamagedStore):
    """One page among others."""

    def candidates(self, txn):
        return [(key, record[4:]) for key, record in pages(txn)]

    def replace(self, records, name, key, body):
        records.put(key, oracle.sealed(key, body))


class Upgraded(Store):
    """One block of a store of format 1, which the changes upgrade."""

    def fill(self):
        shutil.copytree(FORMAT_1, self.folder.name, dirs_exist_ok=True)
        self.keys = {name: sorted(contents.TABLES[name][1]) for name in ("long keys", "little")}
        self.db = keystore.open(self.folder.name, sync=False)


class Heap(DamagedStore):
    """One record of a heap."""

    def candidates(self, txn):
        return [(key, record[4:]) for key, record in large_values(txn)[0]]

    def replace(self, records, name, key, body):
        head = body[: 2 + 10 * int.from_bytes(body[:2], "little")]
        records.put(key, crc32c(key, head).to_bytes(4, "little") + body)


class Tables(DamagedStore):
    """A table's record: its counters, the extents of its logs, and its setup."""

    def candidates(self, txn):
        key = layout.table_key(txn.name)
        return [(key, txn._state.storage.cursor.get(key)[4:])]

    def replace(self, records, name, key, body):
        records.put(key, seal(key, body))

    def __call__(self, data):
        try:
            super().__call__(data)
        except keystore.Error as error:  # such as for a coder that it does not know
            raise keystore.CorruptionError(error) from error


class Logs(DamagedStore):
    """The whole log of a table's newest epoch, which must also replay as the oracle does."""

    def fill_table(self, name, keys, value, /, **options):
        super().fill_table(name, keys, value, **options)
        table, keys = self.db.table(name), self.keys[name]
        with table.transaction(write=True) as txn:
            move.move(state(txn), 1 << 20)
        for _ in range(2):
            with table.transaction(write=True) as txn:
                for key in keys[3::7]:
                    txn[key] = txn[key + key[-1:]] = LARGE if key == keys[10] else b"new"
                    txn.pop(keys[4], None)
                    txn.first()
                del txn[key + key[-1:]]
                txn.range(keys[17], keys[18]).delete()
            with table.transaction(write=True) as txn:
                state(txn).view.new.sweep(state(txn).storage, 1)
                state(txn).dirty = True

    def candidates(self, txn):
        prefix = layout.log_prefix(state(txn).view.new.epoch.run.number)
        found = list(txn._state.storage.between(prefix, prefix + b"\xff" * 9))
        return [(prefix, b"".join(record[4:] for _, record in reversed(found)))]

    def replace(self, records, name, key, stream):
        operations, cursor = logs.parse(stream), records.cursor
        loaded = logs.read_afresh(records, name, cursor.get(layout.table_key(name))[4:]).schema
        body = logs.install(records, loaded, stream, len(operations or ()))
        log = logs.read_afresh(records, name, body).new.log
        waiting = attempt(log.between, cursor, b"", None)
        assert (waiting is None) == (operations is None)
        if operations:
            model = logs.Overlay().apply(operations)
            assert rows_of(waiting) == model.between(b"", None)
            assert log.gain_below(cursor, b"\x80") == model.gain_below(b"\x80")
