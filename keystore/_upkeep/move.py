"""Move entries from the old epoch to the new, in key order, behind the watermark."""

from __future__ import annotations

from keystore._blocks.entries import Entries
from keystore._tables import lifecycle, values
from keystore._tables.epoch_view import EpochView
from keystore._tables.writer import KEEP, TableWriter

STEP = 4 << 20  # the most that is in memory at once


def move(table: TableWriter, budget: int) -> None:
    """Move about `budget` bytes, as `Entries.memory` counts them, or finish the move."""
    while (old := table.view.old) is not None and budget > 0:
        budget -= _step(table, old, min(budget, STEP))


def _step(table: TableWriter, old: EpochView, budget: int) -> int:
    view = table.view
    recode = view.new.epoch.coder != old.epoch.coder
    taken, spent, more = _take(table, old, budget, recode)
    raw = taken.decoded(old.epoch.kernel)
    old.count(taken, -1)
    if recode:
        raw = values.recoded(table.storage, view, raw)
    table.write_to(view.new, raw, 0, len(raw), KEEP, True)
    if not more:
        lifecycle.end_old_epoch(table)
    elif raw:
        table.change_schema(watermark=raw.key(len(raw) - 1) + b"\0")
    return spent


def _take(
    table: TableWriter, old: EpochView, budget: int, recode: bool
) -> tuple[Entries, int, bool]:
    """Remove the old epoch's first entries. Return them, their cost, and whether more remain.

    A value that is recoded costs its raw size, which may be far more than it takes in its page.
    """
    storage, view = table.storage, table.view
    writer, taken, recoded = old.run_writer(storage), Entries(), 0
    while True:
        start, bound = len(taken), writer.take_first(taken)
        recoded += values.recoding_cost(view, taken, start, budget)[0] if recode else 0
        if bound is None or max(taken.memory, recoded) >= budget:
            break
    if waiting := old.log.between(storage.cursor, b"", bound):
        taken.merge(0, waiting, 0, len(waiting), None)
        old.log.folded(storage.cursor, b"", bound)
    # Splitting a page has a cost, so a step may take up to twice its budget to avoid that.
    recoded, end = values.recoding_cost(view, taken, 0, 2 * budget) if recode else (0, len(taken))
    spent = max(taken.memory, recoded, 1)
    if end == len(taken):
        return taken, spent, bound is not None
    writer.apply(Entries().extend(taken, end, len(taken)))
    return Entries().extend(taken, 0, end), spent, True
