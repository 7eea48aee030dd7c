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
# The sweep takes a step on every 32nd write. Each step must also rewrite the page where the last
# one ended, so smaller steps would waste work.
STRIDE = 32
STEP_PAGES = 32  # pages that one commit may sweep, however small the table is

# The log's limit is one operation for every _SHARE entries. Each process must read the log, so the
# limit stops at _QUICK_OPERATIONS, which take about ten milliseconds. In a huge table that would
# make sweeps too frequent, so the limit rises again, to one operation for every _LEAST_SHARE
# entries. _MAX_OPERATIONS bounds the log's memory.
_SHARE = 24
_QUICK_OPERATIONS = 40_000
_LEAST_SHARE = 128
_MAX_OPERATIONS = 1 << 20
_SPEED = 5  # waiting writes that are folded for each new one
_STEPS = 32  # A sweep of a large table is spread over at least this many commits.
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
    """Fold as many of the owed writes as one commit may.

    The rest is forgiven, unless the log is far over its limit. Further commits must then fold it.
    """
    share = max(1 / _STEPS, STEP_PAGES * PAGE / max(part.size, 1))
    count = min(part.owed, max(round(share * part.log.operations), STRIDE))
    part.owed -= count
    part.sweep(table.storage, count)
    # The log's length decides this, and not the end of a sweep. A sweep that began before a large
    # write leaves that write in the log.
    if _fullness(part) < _OVERDUE:
        part.owed = 0
