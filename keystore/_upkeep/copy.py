"""Write one snapshot of a store as a new store of least size: full pages, and empty logs."""

from __future__ import annotations

from dataclasses import replace

from keystore._blocks.entries import INLINE, LARGE, Entries
from keystore._storage import header
from keystore._storage.handle import Handle
from keystore._storage.transaction import StorageTransaction
from keystore._support.progress import Progress
from keystore._support.seal import unseal
from keystore._tables import heap, layout
from keystore._tables.contents import Contents
from keystore._tables.heap import HeapWriter
from keystore._tables.loaded import Loaded
from keystore._tables.state import TableState
from keystore._tables.version import Version

_BATCH = 8 << 20
_COMMIT = 32 << 20  # bytes in one commit of a copy, as they are held in memory until then


def write(source: StorageTransaction, path: str, progress: Progress) -> None:
    """Every checksum is checked on the way. A survey under way is left out, and starts again."""
    handle = Handle(path, readonly=False, sync=True, create=True)
    try:
        with handle.begin(write=True) as storage:
            copy = _Copy(source, storage, progress)
            first = header.read(source.cursor.get(header.KEY), source.path)
            storage.put(header.KEY, header.pack(first.next_number))
            tables = [(table, copy.begin_table(table)) for table in TableState.all(source)]
            epochs = [
                (old, new, twin.version)
                for table, twin in tables
                for old, new in zip(table.version.epochs, twin.version.epochs, strict=True)
            ]
            # In key order, since adding records at the end fills the file's index.
            for old, new, version in sorted(epochs, key=lambda each: each[0].home.run.tag):
                copy.fill_epoch(old, new, version)
            for _, twin in tables:
                twin.save()
            storage.commit()
    finally:
        handle.close()


class _Copy:
    def __init__(
        self, source: StorageTransaction, target: StorageTransaction, progress: Progress
    ) -> None:
        self._source, self._target, self._progress = source, target, progress
        self._uncommitted = 0

    def _wrote(self, size: int) -> None:
        self._uncommitted += size
        if self._uncommitted > _COMMIT:
            self._target.commit_and_continue()
            self._uncommitted = 0

    def begin_table(self, table: TableState) -> TableState:
        """Copy a table without its entries."""
        for epoch in table.setup.epochs:
            for key in layout.snapshot_keys(epoch.run)[: 1 + (epoch.value_snapshot is not None)]:
                record = self._source.cursor.get(key)
                self._wrote(len(unseal(key, record, f"snapshot {key.hex()}")))
                self._target.put(key, record or b"")
        setup = replace(table.setup, survey_run=None, surveyed=b"")
        version = Version(Loaded(self._target.cursor, table.name, setup.pack(), None), None)
        for counter in ("changed", "credit", "key_baseline", "value_baseline"):
            setattr(version, counter, getattr(table.version, counter))
        twin = TableState(self._target, version)
        twin.save()
        return twin

    def fill_epoch(self, old: Contents, new: Contents, version: Version) -> None:
        writer = new.writer(self._target)
        writer.create()
        for entries in old.batches(self._source.cursor, _BATCH):
            writer.apply(self._with_large_values(entries, old, version))
            self._wrote(entries.memory)
            self._progress.advance(len(entries))
        new.totals = old.totals

    def _with_large_values(self, entries: Entries, old: Contents, version: Version) -> Entries:
        """Put the large values into the copy's heap, and return entries that refer to those."""
        writer = HeapWriter(self._target, version.loaded.heap, version.heap_size)

        def store(value: bytes, kind: int) -> tuple[bytes, int]:
            if kind == INLINE:  # format 1 kept longer values in its blocks
                return value, INLINE
            stored = old.home.heap.load(self._source.cursor, value)
            self._wrote(len(stored))
            return writer.store(stored, heap.raw_size(value)), LARGE

        entries = entries.converted(store, False)
        writer.close()
        version.heap_size = writer.size
        return entries
