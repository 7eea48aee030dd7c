"""Deleting a range of keys, page by page and past the log."""

from __future__ import annotations

from keystore._blocks.entries import Entries
from keystore._errors import CorruptionError
from keystore._heap.freeing import free
from keystore._storage.transaction import StorageTransaction
from keystore._tables.epoch_view import EpochView
from keystore._tables.writer import TableWriter

BATCH = 1 << 20  # bytes of entries that are in memory at once
MAX_REFERENCES = 250_000  # of large values that are freed together


def delete(table: TableWriter, low: bytes, high: bytes | None) -> int:
    """Delete the raw keys in [low, high), and return how many there were."""
    view, before = table.view, table.view.entries
    if high is None or low < high:
        for part in view.epochs:
            bound = None if high is None else part.epoch.code(high)
            _delete_codes(table.storage, part, part.epoch.code(low), bound)
        table.dirty = True
    deleted = before - view.entries
    table.count_changes(0, deleted)
    return deleted


def _delete_codes(
    storage: StorageTransaction, part: EpochView, low: bytes, high: bytes | None
) -> None:
    part.fold(storage, low, high)
    references: list[bytes] = []
    while doomed := _first_entries(storage, part, low, high):
        doomed.decoded(part.epoch.kernel)  # the totals count raw bytes too
        part.count(doomed, -1)
        references += doomed.large_values()
        if len(references) >= MAX_REFERENCES:
            free(part.epoch.heap, storage, references, may_wait=True)
            references = []
        if not doomed.is_ascending() or doomed.key(0) < low:  # which could repeat for ever
            raise CorruptionError(f"{part.epoch.run.where}: keys are out of order")
        low = doomed.key(len(doomed) - 1) + b"\0"
        part.run_writer(storage).apply(doomed.as_deletions())
    free(part.epoch.heap, storage, references, may_wait=True)


def _first_entries(
    storage: StorageTransaction, part: EpochView, low: bytes, high: bytes | None
) -> Entries:
    run, cursor = part.epoch.run, storage.cursor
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
