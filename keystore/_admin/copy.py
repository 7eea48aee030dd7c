"""Write one snapshot of a store as a new store of least size: full pages, and empty logs."""

from __future__ import annotations

from keystore._blocks.entries import INLINE, LARGE, Entries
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
    """Every checksum is checked on the way. A survey under way is left out, and starts again."""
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
            for old, new, view in sorted(epochs, key=lambda each: each[0].epoch.run.tag):
                copy.fill_epoch(old, new, view)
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
        for counter in ("changed", "credit", "key_baseline", "value_baseline"):
            setattr(twin.view, counter, getattr(view, counter))
        return twin

    def fill_epoch(self, old: EpochView, new: EpochView, view: TableView) -> None:
        writer = new.run_writer(self._target)
        writer.create()
        for entries in old.batches(self._source.cursor, _BATCH):
            writer.apply(self._with_large_values(entries, old, view))
            self._wrote(entries.memory)
            self._progress.advance(len(entries))
        new.totals = old.totals

    def _with_large_values(self, entries: Entries, old: EpochView, view: TableView) -> Entries:
        """Put the large values into the copy's heap, and return entries that refer to those."""
        writer = HeapWriter(self._target, view.schema.heap, view.heap_size)

        def store(value: bytes, kind: int) -> tuple[bytes, int]:
            if kind == INLINE:  # format 1 kept longer values in its blocks
                return value, INLINE
            stored = old.epoch.heap.load(self._source.cursor, value)
            self._wrote(len(stored))
            return writer.store(stored, heap.raw_size(value)), LARGE

        entries = entries.converted(store, False)
        writer.close()
        view.heap_size = writer.size
        return entries
