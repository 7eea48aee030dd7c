"""Upkeep on request: finishing moves, starting epochs, and giving space back."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from keystore._epochs import move, schedule
from keystore._storage.handle import Handle
from keystore._support.progress import Callback, Progress
from keystore._tables.state import TableState
from keystore._txn.open_table import OpenTable
from keystore._txn.work import Work
from keystore._upkeep import backup
from keystore.codec import Coder
from keystore.codec._values import snapshot

Find = Callable[[Work], OpenTable | None]

_MIN_STEP = 256 << 10


def new_epoch(handle: Handle, find: Find) -> None:
    _after_move(handle, find, Progress(None, 0), lambda table: schedule.review_now(table, True))


def compact(
    handle: Handle, names: list[str], value_codec: str | Coder | None, callback: Callback | None
) -> bool:
    """Compact the tables. `value_codec` is for the first."""
    spec = None if value_codec is None else snapshot.describe(value_codec)
    with handle.begin(write=True) as storage, Work(storage) as work:
        tables = [work.state(table) for name in names if (table := work.find(name))]
        progress = Progress(callback, sum(_left(table) + table.version.entries for table in tables))

    def restart(name: str, start: Callable[[TableState], bool]) -> bool:
        """Let `start` begin a move if it will, and see that through."""

        def start_and_count(table: TableState) -> bool:
            started = start(table)
            progress.total += _left(table)
            return started

        started = _after_move(handle, lambda work: work.find(name), progress, start_and_count)
        _after_move(handle, lambda work: work.find(name), progress, lambda table: False)
        return started

    unpacked = []
    for name in names:
        wanted = spec if name == names[0] else None
        if not restart(name, partial(schedule.review_now, force=False, value_codec=wanted)):
            unpacked.append(name)
    shrunk = backup.shrink(handle, progress)
    if not shrunk:
        for name in unpacked:
            restart(name, _repack)
    progress.finish()
    return shrunk


def _left(table: TableState) -> int:
    """The entries that have yet to move."""
    return 0 if table.version.old is None else table.version.old.entries


def _repack(table: TableState) -> bool:
    """A move within the epoch, to a new run, whose pages are full and whose log is empty."""
    table.begin_epoch(table.loaded.snapshots[0], table.setup.epochs[0].number)
    return True


def _after_move(
    handle: Handle, find: Find, progress: Progress, action: Callable[[TableState], bool]
) -> bool:
    """Finish a table's move, and call `action` in a transaction that finds it finished.

    Each step commits, so other writers get their turn and the pages that it frees are reused.
    """
    while True:
        with handle.begin(write=True) as storage, Work(storage) as work, work.changing():
            found = find(work)
            if found is None:
                return False
            table = work.state(found)
            if table.version.old is None:
                return action(table)
            totals, left = table.totals, _left(table)
            size = totals.encoded_key_bytes + totals.encoded_value_bytes
            move.move(table, min(max(size // 8, _MIN_STEP), move.STEP))
        progress.advance(left - _left(table))
