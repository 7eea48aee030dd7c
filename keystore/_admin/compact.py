"""Upkeep on request: finishing moves, starting epochs, and giving space back."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from keystore._admin import backup
from keystore._storage.handle import Handle
from keystore._support.progress import Callback, Progress
from keystore._tables import lifecycle
from keystore._tables.writer import TableWriter
from keystore._txn.state import TransactionState
from keystore._upkeep import move, review
from keystore.codec import Coder
from keystore.codec._values import snapshot

Find = Callable[[TransactionState], TableWriter | None]

_MIN_STEP = 256 << 10


def new_epoch(handle: Handle, find: Find) -> None:
    _after_move(handle, find, Progress(None, 0), lambda table: review.review_now(table, True))


def compact(
    handle: Handle, names: list[str], value_codec: str | Coder | None, callback: Callback | None
) -> bool:
    """Compact the tables. `value_codec` is for the first."""
    spec = None if value_codec is None else snapshot.describe(value_codec)
    with handle.begin(write=True) as storage, TransactionState(storage) as state:
        tables = [table for name in names if (table := state.writer(name))]
        progress = Progress(callback, sum(_left(table) + table.view.entries for table in tables))

    def restart(name: str, start: Callable[[TableWriter], bool]) -> bool:
        """Call `start`, which may begin a move, and then finish that move."""

        def start_and_count(table: TableWriter) -> bool:
            started = start(table)
            progress.total += _left(table)
            return started

        started = _after_move(handle, lambda state: state.writer(name), progress, start_and_count)
        _after_move(handle, lambda state: state.writer(name), progress, lambda table: False)
        return started

    unpacked = []
    for name in names:
        wanted = spec if name == names[0] else None
        if not restart(name, partial(review.review_now, force=False, value_codec=wanted)):
            unpacked.append(name)
    shrunk = backup.shrink(handle, progress)
    if not shrunk:
        for name in unpacked:
            restart(name, _repack)
    progress.finish()
    return shrunk


def _left(table: TableWriter) -> int:
    """The entries that have yet to move."""
    return 0 if table.view.old is None else table.view.old.entries


def _repack(table: TableWriter) -> bool:
    """Begin a move to a new run under the same model. It leaves full pages and an empty log."""
    epoch = table.view.new.epoch
    lifecycle.begin_epoch(table, epoch.snapshots, epoch.number)
    return True


def _after_move(
    handle: Handle, find: Find, progress: Progress, action: Callable[[TableWriter], bool]
) -> bool:
    """Finish a table's move, and call `action` in a transaction that finds it finished.

    Each step commits, so other writers get their turn and the pages that it frees are reused.
    """
    while True:
        with (
            handle.begin(write=True) as storage,
            TransactionState(storage) as state,
            state.changing(),
        ):
            table = find(state)
            if table is None:
                return False
            if table.view.old is None:
                return action(table)
            totals, left = table.view.totals, _left(table)
            size = totals.encoded_key_bytes + totals.encoded_value_bytes
            move.move(table, min(max(size // 8, _MIN_STEP), move.STEP))
        progress.advance(left - _left(table))
