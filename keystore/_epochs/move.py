"""Move entries from the old epoch to the new, in key order, behind the watermark."""

from __future__ import annotations

from keystore._blocks.entries import LARGE, Entries
from keystore._errors import CorruptionError
from keystore._tables import large
from keystore._tables.state import NEW, OLD, TableState

STEP = 4 << 20  # the most that is in memory at once


def move(table: TableState, budget: int) -> None:
    """Move about `budget` bytes, as `Entries.memory` counts them, or finish the move."""
    while table.moving and budget > 0:
        budget -= _step(table, min(budget, STEP))


def require_counted(table: TableState) -> None:
    """Raise if more has been taken from an epoch than its record said that it held."""
    for run, totals in zip(table.loaded.runs, table.counters.totals, strict=False):
        if min(totals) < 0:
            raise CorruptionError(f"{run.where}: its blocks hold more than its record says")


def _step(table: TableState, budget: int) -> int:
    loaded, cursor = table.loaded, table.records.cursor
    new, old = loaded.snapshots
    recode = new.values != old.values
    taken, spent, more = _take(table, budget, recode)
    raw = taken.decoded(old.keys._kernel)
    table.count(OLD, taken, -1)

    def fetch(value: bytes, kind: int) -> bytes:
        stored = loaded.large.load(cursor, value) if kind == LARGE else value
        if kind == LARGE:
            loaded.large.delete(table.records, value)
        return old.values.decode(stored) if old.values else stored

    table.write(NEW, raw, 0, len(raw), fetch if recode else None, inline_too=recode)
    require_counted(table)
    if more:
        table.change_setup(watermark=raw.key(len(raw) - 1) + b"\0")
    else:
        table.end_old_epoch()
    return spent


def _take(table: TableState, budget: int, recode: bool) -> tuple[Entries, int, bool]:
    """Remove the old epoch's first entries. Return them, their cost, and whether more remain."""
    writer, taken = table.writer(OLD), Entries()
    more = True
    while more and taken.memory < budget:
        more = writer.take_first(taken)
    spent = taken.memory
    if recode and taken.large_values():
        # These are rewritten too, so only as many stay as the budget allows.
        for i in range(len(taken) - 1):
            value, kind = taken.value(i)
            spent += large.raw_size(value) if kind == LARGE else 0
            if spent > taken.memory + budget:
                writer.apply(Entries().extend(taken, i + 1, len(taken)))
                return Entries().extend(taken, 0, i + 1), spent, True
    return taken, spent, more
