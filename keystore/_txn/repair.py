"""Deleting a range of keys that reaches into damage, which heals the table.

What a damaged page held is unknown. So once it is gone, the table's totals are counted anew, and
the heap is searched for values that nothing refers to. Both read the whole table.
"""

from __future__ import annotations

from collections.abc import Iterator

from keystore._blocks.entries import Entries
from keystore._errors import CorruptionError
from keystore._heap import freeing, heap
from keystore._tables import damage
from keystore._tables.damage import Hole
from keystore._tables.epoch_view import EpochView
from keystore._tables.layout import Totals
from keystore._tables.writer import TableWriter
from keystore._txn.staging import Staging


def delete_range(table: TableWriter, low: bytes, high: bytes | None) -> None:
    """Delete the raw keys in [low, high).

    A hole in the pages that reaches beyond the range raises an error: its keys out there would
    otherwise seem absent, and nobody would know that they were lost.
    """
    table.storage.require_unshared_pages()
    table.dirty = True
    may_leak = False  # whether the heap may now have values that no entry refers to
    for part in table.view.epochs:
        if _drop_holes(table, part, low, high):
            _count_anew(table, part)
            may_leak = True
        for _, doomed in _sound_entries(table, part, *_codes(part, low, high)):
            if doomed:
                may_leak |= bool(doomed.large_values())  # left for later, as they may be damaged
                part.write(table.storage, doomed.as_deletions(), True)
    if may_leak:
        _free_unused_values(table)


def _codes(part: EpochView, low: bytes, high: bytes | None) -> tuple[bytes, bytes | None]:
    return part.epoch.code(low), None if high is None else part.epoch.code(high)


def _drop_holes(table: TableWriter, part: EpochView, low: bytes, high: bytes | None) -> bool:
    """Rewrite the range's damaged pages with their sound blocks. Return whether it had any."""
    dropped = False
    cursor, (start, stop) = table.storage.cursor, _codes(part, low, high)
    for page in damage.pages(cursor, part.epoch.run, start):
        if (hole := page.hole) and _overlaps(table, part, hole, low, high):
            below, above = damage.keys_around(cursor, table.view, part, hole)
            covers_start = start <= hole.low or low <= (b"" if below is None else below + b"\0")
            covers_stop = stop is None or (hole.high is not None and hole.high <= stop)
            if not (
                covers_start and (covers_stop or (above is not None and above <= (high or b"")))
            ):
                raise damage.hole_error(cursor, table.view, part, page)
            if part.log.between(cursor, hole.low, hole.high, 1):
                part.log.folded(cursor, hole.low, hole.high)
            part.run_writer(table.storage).replace(page.name, page.entries)
            dropped = True
        if stop is not None and page.bound is not None and page.bound >= stop:
            break
    return dropped


def _overlaps(
    table: TableWriter, part: EpochView, hole: Hole, low: bytes, high: bytes | None
) -> bool:
    view, (start, stop) = table.view, _codes(part, low, high)
    if view.old is not None:  # each epoch has keys on one side of the watermark only
        watermark = view.schema.watermark
        if low >= watermark if part is view.new else high is not None and high <= watermark:
            return False
    return (stop is None or hole.low < stop) and (hole.high is None or start < hole.high)


def _sound_entries(
    table: TableWriter, part: EpochView, start: bytes = b"", stop: bytes | None = None
) -> Iterator[tuple[damage.PageRemains, Entries]]:
    """Each page, with its entries in [start, stop) after the waiting writes."""
    cursor, changes = table.storage.cursor, -1
    while True:
        if changes != table.storage.change_count:  # The caller may have changed the pages.
            pages, changes = damage.pages(cursor, part.epoch.run, start), table.storage.change_count
        page = next(page for page in pages if page.bound is None or start < page.bound)
        end = page.bound if stop is None else min(page.bound or stop, stop)
        held = page.entries
        if not held.is_ascending():
            raise CorruptionError(f"{part.epoch.run.where}: keys are out of order")
        last = len(held) if end is None else held.bisect(end)
        entries = Entries().extend(held, held.bisect(start), last)
        waiting = part.log.between(cursor, start, end)
        entries.merge(0, waiting, 0, len(waiting), None)
        entries.decoded(part.epoch.kernel)  # which tells them their keys' raw sizes
        yield page, entries
        if end is None or end == stop:
            return
        start = end


def _count_anew(table: TableWriter, part: EpochView) -> None:
    """Count an epoch's totals from its pages and its log.

    Entries that are still unreadable count too, if their page's directory gives their number.
    """
    cursor, totals = table.storage.cursor, Totals()
    for _, entries in _sound_entries(table, part):
        totals = totals.plus(entries.tally(part.epoch.verbatim))
    count, page_sum = part.log.gain_below(cursor, None), 0
    for remains in damage.pages(cursor, part.epoch.run):
        if remains.page is not None:
            count, page_sum = count + remains.page.count, page_sum + remains.page.digest
    part.totals, part.page_sum = (
        totals._replace(entries=max(count, totals.entries)),
        page_sum % 2**32,
    )


def _free_unused_values(table: TableWriter) -> None:
    """Free the large values that no entry refers to.

    Nothing is freed while a hole remains, since its entries may refer to any value.
    """
    holes: list[Hole] = []

    def spans() -> Iterator[tuple[bytes, bytes]]:
        for part in table.view.epochs:
            for page, entries in _sound_entries(table, part):
                holes.extend([page.hole] if page.hole and not holes else [])
                for reference in entries.large_values():
                    address, size = heap.span_of_value(reference)
                    yield address.to_bytes(8, "big"), size.to_bytes(4, "big")

    with Staging(table.storage, False) as by_address:
        by_address.read(spans(), None, None)
        if not holes:
            freeing.keep_only(
                table.view.schema.heap,
                table.storage,
                (
                    (int.from_bytes(batch.key(i), "big"), int.from_bytes(batch.value(i)[0], "big"))
                    for batch, low, high in by_address.batches()
                    for i in range(low, high)
                ),
            )
