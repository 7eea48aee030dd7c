"""Deleting a range of keys, page by page and past the log."""

from __future__ import annotations

from keystore._blocks.entries import Entries
from keystore._errors import CorruptionError
from keystore._storage.transaction import StorageTransaction
from keystore._tables.contents import Contents
from keystore._tables.state import TableState

BATCH = 1 << 20  # bytes of entries that are in memory at once


def delete(table: TableState, low: bytes, high: bytes | None) -> int:
    """Delete the raw keys in [low, high), and return how many there were."""
    version, before = table.version, table.version.entries
    if high is None or low < high:
        for epoch in version.epochs:
            bound = None if high is None else epoch.home.code(high)
            _delete_codes(table.storage, epoch, epoch.home.code(low), bound)
        version.dirty = True
    deleted = before - version.entries
    version.count_changes(0, deleted)
    return deleted


def _delete_codes(
    storage: StorageTransaction, epoch: Contents, low: bytes, high: bytes | None
) -> None:
    epoch.fold(storage, low, high)
    while doomed := _first_entries(storage, epoch, low, high):
        doomed.decoded(epoch.home.kernel)  # the totals count raw bytes too
        epoch.count(doomed, -1)
        epoch.home.heap.free(storage, doomed.large_values())
        if not doomed.is_ascending() or doomed.key(0) < low:  # which could repeat for ever
            raise CorruptionError(f"{epoch.home.run.where}: keys are out of order")
        low = doomed.key(len(doomed) - 1) + b"\0"
        epoch.writer(storage).apply(doomed.as_deletions())


def _first_entries(
    storage: StorageTransaction, epoch: Contents, low: bytes, high: bytes | None
) -> Entries:
    run, cursor = epoch.home.run, storage.cursor
    page = run.locate(cursor, low)
    entries = page.unpack(Entries())
    start = entries.bisect(low)
    while start == len(entries) or entries.memory < BATCH:
        if high is not None and entries.bisect(high) < len(entries):
            break
        following = run.following(cursor, page.name)
        if following is None:
            break
        page = following
        page.unpack(entries)
    return Entries().extend(entries, start, len(entries) if high is None else entries.bisect(high))
