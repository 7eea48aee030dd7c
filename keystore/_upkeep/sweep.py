"""When an epoch's log is swept into its pages, and how much of that rides on each commit.

A sweep rewrites about the whole table, so a longer log makes each write cheaper. But the log takes
space, and each process that opens the table reads it. Once it reaches its limit, every write pays
for folding a few waiting ones, so the sweep ends before the log has grown by a quarter.

The pages that a commit replaces can be reused only by later commits. So one commit sweeps only a
small part of the table, and a write that owes more is followed by commits that do nothing else.
"""

from __future__ import annotations

from keystore._storage.transaction import PAGE
from keystore._tables.epoch_view import EpochView
from keystore._tables.writer import TableWriter

MIN_OPERATIONS = 256
STRIDE = 32  # writes between steps. Each step rewrites the page where the last one ended, too.
STEP_PAGES = 32  # a commit may sweep this much of any table

_SHARE = 24  # the log has an operation for each so many entries,
_QUICK_OPERATIONS = 40_000  # but no more than are read in about ten milliseconds,
_LEAST_SHARE = 128  # unless a write would then have to rewrite more entries than this,
_MAX_OPERATIONS = 1 << 20  # or hold too much in memory
_SPEED = 5  # waiting writes that are folded for each new one
_STEPS = 32  # that a sweep of a large table takes at least
_OVERDUE = 1.5  # a log this far over its limit, after a large write, is worth further commits


def _fullness(part: EpochView) -> float:
    """The log's length over its limit, in operations or in bytes."""
    entries, size = part.entries, part.size
    operations = max(
        MIN_OPERATIONS,
        min(entries // _SHARE, _QUICK_OPERATIONS),
        min(entries // _LEAST_SHARE, _MAX_OPERATIONS),
    )
    room = max(2 * PAGE, min(size // 12, 4 << 20), min(size // 32, 32 << 20))
    return max(part.log.operations / operations, part.log.size / room)


def owed(part: EpochView) -> int:
    """How many waiting writes a transaction must fold, for those that it has added to the log."""
    strides = part.log.strides(STRIDE)
    return _SPEED * STRIDE * strides if strides and _fullness(part) >= 1 else 0


def step(table: TableWriter, part: EpochView) -> None:
    """Pay as much of what is owed as one commit may. What stays owed cannot wait."""
    share = max(1 / _STEPS, STEP_PAGES * PAGE / max(part.size, 1))
    count = min(part.owed, max(round(share * part.log.operations), STRIDE))
    part.owed -= count
    part.sweep(table.storage, count)
    if _fullness(part) < _OVERDUE:  # a sweep's end is not enough: it may predate a large write
        part.owed = 0
