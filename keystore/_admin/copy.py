"""Write one snapshot of a store as a new store of least size: full pages, and empty logs.

The tables' records and models come first in the file, then all pages, and then the heaps, those
of the largest values last. So a copy whose end is cut off loses as few entries as it can.
"""

from __future__ import annotations

from keystore._blocks.entries import INLINE, LARGE
from keystore._heap import heap
from keystore._heap.heap import HeapWriter
from keystore._storage import header
from keystore._storage.handle import Handle
from keystore._storage.transaction import StorageTransaction
from keystore._support.progress import Progress
from keystore._tables import catalog, lifecycle, snapshots
from keystore._tables.epoch_view import EpochView
from keystore._tables.view import TableView
from keystore._tables.writer import PROTECTED_ENTRIES, TableWriter

_BATCH = 8 << 20
_COMMIT = 32 << 20  # bytes in one commit of a copy, as they are held in memory until then


def write(source: StorageTransaction, path: str, progress: Progress) -> None:
    """Every checksum is checked on the way. A review under way starts again."""
    handle = Handle(path, readonly=False, sync=True, create=True)
    try:
        with handle.begin(write=True) as storage:
            copy = _Copy(source, storage, progress)
            first = header.read(source.cursor.get(header.KEY), source.path)
            storage.put(header.KEY, header.pack(first.next_number))
            tables = [(view, copy.begin_table(view)) for view in catalog.views(source)]
            epochs = [
                (old, new, twin.view)
                for view, twin in tables
                for old, new in zip(view.epochs, twin.view.epochs, strict=True)
            ]
            # In key order, since adding records at the end fills the file's index.
            epochs.sort(key=lambda each: each[0].epoch.run.tag)
            heaps: dict[TableView, list[tuple[EpochView, int]]] = {}
            for old, new, view in epochs:
                if large_values := copy.fill_pages(old, new, view):
                    heaps.setdefault(view, []).append((old, large_values))
            for _, twin in tables:
                twin.save()
            copy.fill_heaps(heaps)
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
            self._commit()

    def _commit(self) -> None:
        self._target.commit_and_continue()
        self._uncommitted = 0

    def begin_table(self, view: TableView) -> TableWriter:
        """Copy a table without its entries."""
        for epoch in view.schema.epochs:
            records = snapshots.mended_records(self._source.cursor, epoch.fields, epoch.run.where)
            for key, record in zip(snapshots.record_keys(epoch.fields), records, strict=True):
                self._wrote(len(record))
                self._target.put(key, record)
        fields = view.schema.fields | {"survey_run": None, "surveyed": b""}
        twin = lifecycle.save_empty(self._target, view.schema.name, fields)
        if view.entries >= PROTECTED_ENTRIES:  # now, so that the records lie early in the file
            snapshots.protect(self._target, view.schema.name, twin.view.schema.fields)
        for counter in ("changed", "credit", "key_baseline", "value_baseline", "reviewed_entries"):
            setattr(twin.view, counter, getattr(view, counter))
        return twin

    def fill_pages(self, old: EpochView, new: EpochView, view: TableView) -> int:
        """Copy an epoch's entries, and return how many large values they refer to."""

        def refer(value: bytes, kind: int) -> tuple[bytes, int]:
            if kind == INLINE:  # format 1 kept longer values in its blocks
                return value, INLINE
            stored = old.epoch.heap.load(self._source.cursor, value)
            reference = view.schema.heap.reference(view.heap_size, stored, heap.raw_size(value))
            view.heap_size += len(stored)
            return reference, LARGE

        writer, large_values = new.run_writer(self._target), 0
        writer.create()
        for entries in old.batches(self._source.cursor, _BATCH):
            writer.apply(entries.converted(refer, False))
            self._wrote(entries.memory)
            large_values += (count := len(entries.large_values()))
            self._progress.advance(len(entries) - count)
        new.totals = old.totals
        return large_values

    def fill_heaps(self, heaps: dict[TableView, list[tuple[EpochView, int]]]) -> None:
        """For each new table: the old epochs that have large values, and how many they have."""
        total = sum(view.heap_size for view in heaps)
        self._uncommitted = total
        for view in sorted(heaps, key=lambda view: view.heap_size / sum(n for _, n in heaps[view])):
            # A commit writes its records in key order, so only a commit keeps this order.
            if self._uncommitted > total // 32:
                self._commit()
            self._fill_heap([part for part, _ in heaps[view]], view)

    def _fill_heap(self, parts: list[EpochView], view: TableView) -> None:
        """Copy a table's large values, in the order in which `fill_pages` gave them addresses."""
        writer = HeapWriter(self._target, view.schema.heap, 0)
        for part in parts:
            for entries in part.batches(self._source.cursor, _BATCH):
                for reference in entries.large_values():
                    stored = part.epoch.heap.load(self._source.cursor, reference)
                    writer.store(stored, heap.raw_size(reference))
                    self._wrote(len(stored))
                self._progress.advance(len(entries.large_values()))
        writer.close()
        assert writer.size == view.heap_size
