"""Move entries from the old epoch to the new, in key order, behind the watermark."""

from __future__ import annotations

from keystore._blocks.entries import LARGE, Entries
from keystore._heap import heap
from keystore._storage.transaction import StorageTransaction
from keystore._tables import lifecycle
from keystore._tables.epoch_view import EpochView
from keystore._tables.writer import KEEP, TableWriter

STEP = 4 << 20  # the most that is in memory at once


def move(table: TableWriter, budget: int) -> None:
    """Move about `budget` bytes, as `Entries.memory` counts them, or finish the move."""
    while (old := table.view.old) is not None and budget > 0:
        budget -= _step(table, old, min(budget, STEP))


def _step(table: TableWriter, old: EpochView, budget: int) -> int:
    storage, view = table.storage, table.view
    recode = view.new.epoch.coder != old.epoch.coder
    taken, spent, more = _take(storage, old, budget, recode)
    raw = taken.decoded(old.epoch.kernel)
    old.count(taken, -1)

    def fetch(value: bytes, kind: int) -> bytes:
        return old.epoch.raw_value(storage.cursor, value, kind)

    if recode and old.epoch.coder is not None:
        # Large values are read one at a time, as they are written.
        raw = raw.converted(lambda v, kind: (v if kind == LARGE else fetch(v, kind), kind), True)
    table.write_to(view.new, raw, 0, len(raw), fetch if recode else KEEP, True)
    if recode:
        old.epoch.heap.free(storage, taken.large_values())
    if not more:
        lifecycle.end_old_epoch(table)
    elif raw:
        table.change_schema(watermark=raw.key(len(raw) - 1) + b"\0")
    return spent


def _take(
    storage: StorageTransaction, old: EpochView, budget: int, recode: bool
) -> tuple[Entries, int, bool]:
    """Remove the old epoch's first entries. Return them, their cost, and whether more remain."""
    writer, taken = old.run_writer(storage), Entries()
    bound = writer.take_first(taken)
    while bound is not None and taken.memory < budget:
        bound = writer.take_first(taken)
    if waiting := old.log.between(storage.cursor, b"", bound):
        taken.merge(0, waiting, 0, len(waiting), None)
        old.log.folded(storage.cursor, b"", bound)
    spent = max(taken.memory, 1)
    if recode and taken.large_values():
        # These are rewritten too, so only as many stay as the budget allows.
        for i in range(len(taken) - 1):
            value, kind = taken.value(i)
            spent += heap.raw_size(value) if kind == LARGE else 0
            if spent > taken.memory + budget:
                writer.apply(Entries().extend(taken, i + 1, len(taken)))
                return Entries().extend(taken, 0, i + 1), spent, True
    return taken, spent, bound is not None
