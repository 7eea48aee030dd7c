"""Check everything that a store holds, from one snapshot."""

from __future__ import annotations

from keystore._blocks.block import unpack
from keystore._blocks.entries import INLINE, LARGE, Entries
from keystore._blocks.run import Run
from keystore._errors import CorruptionError
from keystore._storage import header
from keystore._storage.records import Records
from keystore._support.progress import Callback, Progress
from keystore._support.seal import unseal
from keystore._tables import snapshots as _snapshots
from keystore._tables.layout import Totals
from keystore._tables.state import NEW, TableState


def verify(records: Records, callback: Callback | None) -> None:
    header.read(records.cursor.get(header.KEY), records.path)
    tables = TableState.all(records)
    progress = Progress(callback, sum(table.totals.entries for table in tables))
    accounted = 1 + sum(_TableCheck(table, progress).run() for table in tables)
    if accounted != records.count():
        raise CorruptionError(
            f"LMDB counts {records.count():,} records, but the tables account for {accounted:,}"
        )
    progress.finish()


class _TableCheck:
    def __init__(self, table: TableState, progress: Progress) -> None:
        self._table, self._progress = table, progress
        self._cursor = table.records.cursor
        self._records = 1  # the table's own, and then all that are found to belong to it

    def run(self) -> int:
        table = self._table
        for side, (epoch, run) in enumerate(
            zip(table.setup.epochs, table.loaded.runs, strict=True)
        ):
            self._records += len(_snapshots.read(self._cursor, epoch, run.where).stored())
            found, recorded = self._check_run(run, side), table.counters.totals[side]
            if found != recorded:
                raise CorruptionError(f"{run.where}: holds {found}, but its record says {recorded}")
        if sample := table.survey_run():
            self._check_run(sample, None)
        return self._records

    def _check_run(self, run: Run, side: int | None) -> Totals:
        unseal(run.tag, self._cursor.get(run.tag), f"{run.where}: the start marker")
        self._records += 1
        totals, name, low = Totals(), run.tag, b""
        while record := run.following(self._cursor, name):
            name, block = record
            self._records += 1
            try:
                self._check_search(name)
                entries = unpack(block, Entries())
                low = self._check_order(run, name, entries, low)
                if side is not None:
                    totals = totals.plus(self._check_entries(entries, side))
            except CorruptionError as error:
                raise CorruptionError(f"{run.where}, block {name[:24].hex()}: {error}") from None
            self._progress.advance(0 if side is None else len(entries))
        return totals

    def _check_search(self, name: bytes) -> None:
        """LMDB searches from its root only for a key beyond the cursor's page: come from afar."""
        for end in (b"\xff", header.KEY):
            self._cursor.at_or_after(end)
            if self._cursor.get(name) is None:
                raise CorruptionError("LMDB's pages lead a search for it astray")

    def _check_order(self, run: Run, name: bytes, entries: Entries, low: bytes) -> bytes:
        """Check that a block's codes ascend from `low`, and return the next block's `low`."""
        if not entries:
            if name != run.last:
                raise CorruptionError("it is empty")
            return low
        first, last = entries.key(0), entries.key(len(entries) - 1)
        if first < low or not entries.is_ascending():
            raise CorruptionError("its keys are out of order")
        if any(run.locate(self._cursor, code)[0] != name for code in (first, last)):
            raise CorruptionError("a search for its keys leads elsewhere")
        return last + b"\0"

    def _check_entries(self, entries: Entries, side: int) -> tuple[int, ...]:
        table = self._table
        snapshots, route = table.loaded.snapshots[side], table.loaded.route
        raw = entries.decoded(snapshots.keys._kernel)
        if not raw.encoded(snapshots.keys._kernel, 0, len(raw)).has_keys_of(entries):
            raise CorruptionError("a code is not the code of its key")
        if table.moving and raw.bisect(table.setup.watermark) != (len(raw) if side == NEW else 0):
            raise CorruptionError("a key is on the wrong side of the watermark")
        if route.keys.name != "bytes":
            for i in range(len(raw)):
                route.keys.unpack(raw.key(i))

        def check_value(stored: bytes, kind: int) -> tuple[bytes, int]:
            if kind == LARGE:
                stored = table.loaded.large.load(self._cursor, stored)
                self._records += 1
            route.values.unpack(snapshots.values.decode(stored) if snapshots.values else stored)
            return b"", INLINE

        coded = snapshots.values is not None
        entries.converted(check_value, coded or route.values.name != "bytes")
        return entries.tally(coded)
