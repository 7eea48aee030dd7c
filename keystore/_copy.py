"""A minimal copy of a store: as a backup, or to take the place of its own file."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from keystore import _catalog, _folder, _layout
from keystore._blocks.block import unpack
from keystore._blocks.entries import Entries
from keystore._blocks.run import Run
from keystore._blocks.seal import unseal
from keystore._blocks.writer import RunWriter
from keystore._environment import Handle
from keystore._errors import Error
from keystore._progress import Callback, Progress
from keystore._records import Records
from keystore._table_state import TableState

_DRAFT = "copy.tmp"
_BATCH = 8 << 20


def backup(handle: Handle, path: str, callback: Callback | None) -> None:
    with handle.begin() as source:
        existed = os.path.lexists(path)
        if existed and not (os.path.isdir(path) and set(os.listdir(path)) <= {_DRAFT}):
            raise Error(f"{path} exists and is not an empty folder; a backup overwrites nothing")
        progress = Progress(callback, sum(table.totals.entries for table in tables(source)))
        try:
            with _draft(path) as draft:
                _write(source, draft, progress)
                _folder.install(_folder.data_file(draft), path)
        except BaseException:
            if not existed:
                with suppress(OSError):
                    os.rmdir(path)
            raise
        progress.finish()


def shrink(handle: Handle, progress: Progress) -> bool:
    """Replace the data file by a minimal copy, if nothing else uses the store before or after."""
    environment, path = handle.environment, handle.environment.path
    if not environment.rewriting.acquire(blocking=False):
        return False
    try:
        with environment.sole_use() as alone:
            if not alone:
                return False
        with _draft(path) as draft:
            with handle.begin() as source:
                version = source.version()
                _write(source, draft, progress)
            with environment.sole_use() as alone:
                if not alone or _folder.version(path) != version:
                    return False
                _folder.copy_permissions(path, draft)
                _folder.install(_folder.data_file(draft), path)
        return True
    finally:
        environment.rewriting.release()


def tables(records: Records) -> list[TableState]:
    return [table for name in _catalog.names(records) if (table := TableState.find(records, name))]


@contextmanager
def _draft(path: str) -> Iterator[str]:
    draft = os.path.join(path, _DRAFT)
    shutil.rmtree(draft, ignore_errors=True)  # what a killed process left
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _write(source: Records, path: str, progress: Progress) -> None:
    """Copy in key order, so that LMDB appends. Every checksum is checked on the way."""
    runs = [
        (run, table)
        for table in tables(source)
        for run in (*table.loaded.runs, table.survey_run())
        if run is not None
    ]
    handle = Handle(path, readonly=False, sync=True, create=True)
    try:
        with handle.begin(write=True) as target:
            for key, record in source.between(_layout.HEADER, _layout.RUNS):
                if not key.startswith(_layout.LARGE_VALUES):  # their blocks have their checksums
                    unseal(key, record, f"record {key.hex()}")
                target.put(key, record, append=True)
            for run, table in sorted(runs, key=lambda pair: pair[0].tag):
                writer = RunWriter(target, run)
                writer.create()
                for entries in batches(source, run):
                    for reference in entries.large_values():
                        table.loaded.large.load(source.cursor, reference)
                    writer.apply(entries)
                    progress.advance(len(entries))
            target.commit()
    finally:
        handle.close()


def batches(records: Records, run: Run) -> Iterator[Entries]:
    entries, name = Entries(), run.tag
    while record := run.following(records.cursor, name):
        name, block = record
        if unpack(block, entries).memory > _BATCH:
            yield entries
            entries = Entries()
    yield entries
