"""Write one snapshot of a store as a new store of least size."""

from __future__ import annotations

from collections.abc import Iterator

from keystore._blocks.block import unpack
from keystore._blocks.entries import Entries
from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._storage import header
from keystore._storage.handle import Handle
from keystore._storage.records import Records
from keystore._support.progress import Progress
from keystore._support.seal import unseal
from keystore._tables import layout
from keystore._tables.state import TableState

_BATCH = 8 << 20
_COMMIT = 32 << 20  # bytes in one commit of a copy, as LMDB keeps them in memory until then


def write(source: Records, path: str, progress: Progress) -> None:
    """Copy in key order, so that LMDB appends. Every checksum is checked on the way."""
    runs = [
        (run, table)
        for table in TableState.all(source)
        for run in (*table.loaded.runs, table.survey_run())
        if run is not None
    ]
    handle = Handle(path, readonly=False, sync=True, create=True)
    try:
        target = _Target(handle)
        for key, record in source.between(header.KEY, layout.RUNS):
            if not key.startswith(layout.LARGE_VALUES):  # their blocks have their checksums
                unseal(key, record, f"record {key.hex()}")
            target.with_room(len(record)).put(key, record)
        for run, table in sorted(runs, key=lambda pair: pair[0].tag):
            RunWriter(target.records, run).create()
            for entries in batches(source, run):
                for reference in entries.large_values():
                    table.loaded.large.load(source.cursor, reference)
                RunWriter(target.with_room(entries.memory), run).apply(entries)
                progress.advance(len(entries))
        target.records.commit()
    finally:
        handle.close()


class _Target:
    """A series of write transactions of bounded size."""

    def __init__(self, handle: Handle) -> None:
        self._handle, self._size = handle, 0
        self.records = handle.begin(write=True)

    def with_room(self, size: int) -> Records:
        if self._size > _COMMIT:
            self.records.commit()
            self.records, self._size = self._handle.begin(write=True), 0
        self._size += size
        return self.records


def batches(records: Records, run: Run) -> Iterator[Entries]:
    entries, name = Entries(), run.tag
    while record := run.following(records.cursor, name):
        name, block = record
        if unpack(block, entries).memory > _BATCH:
            yield entries
            entries = Entries()
    yield entries
