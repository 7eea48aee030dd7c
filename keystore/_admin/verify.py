"""Check everything that a store holds, from one snapshot."""

from __future__ import annotations

from typing import Any

from keystore._blocks.entries import INLINE, LARGE, Entries
from keystore._blocks.page import PageView
from keystore._blocks.run import Run
from keystore._errors import CorruptionError
from keystore._heap.freeing import Audit
from keystore._storage import header
from keystore._storage.transaction import StorageTransaction
from keystore._support.progress import Callback, Progress
from keystore._support.seal import unseal
from keystore._tables import catalog, damage, layout, parity, snapshots
from keystore._tables.epoch_view import EpochView
from keystore._tables.layout import Totals
from keystore._tables.view import TableView

_MIXED = "is from another commit than the rest, as in a copy that was made during writes"


def verify(storage: StorageTransaction, callback: Callback | None) -> None:
    progress = Progress(callback, sum(view.entries for view in catalog.views(storage)))
    views = (catalog.read_afresh(storage, name) for name in catalog.names(storage))
    accounted = 1 + sum(_TableCheck(storage, view, progress).run() for view in views)
    accounted += storage.cursor.get(header.POSITION_KEY) is not None
    if accounted != storage.count():
        raise CorruptionError(
            f"the file counts {storage.count():,} records, but the tables account for {accounted:,}"
        )
    first = header.read(storage.cursor.get(header.KEY), storage.path)
    if first.version >= 3 and first.table_sum != catalog.table_sum(storage):
        raise CorruptionError(f"a table's record {_MIXED}")
    progress.finish()


class _TableCheck:
    def __init__(self, storage: StorageTransaction, view: TableView, progress: Progress) -> None:
        self._storage, self._view, self._progress = storage, view, progress
        self._cursor = storage.cursor
        self._record_count = 1  # the table's own, and then all that are found to belong to it
        self._heap = Audit(view.schema.heap)

    def run(self) -> int:
        schema = self._view.schema
        for part in self._view.epochs:
            run = part.epoch.run
            self._check_snapshots(part.epoch.fields, run.where)
            self._record_count += part.log.record_count
            try:
                found, recorded = self._check_run(run, part), part.totals
            except CorruptionError:
                self._explain_damage(part)
                raise
            if found != recorded:
                raise CorruptionError(f"{run.where}: holds {found}, but its record says {recorded}")
        if sample := schema.survey_run:
            self._check_run(sample, None)
        return self._record_count + self._heap.finish(self._storage)

    def _explain_damage(self, part: EpochView) -> None:
        """If a page fails its checksum, raise an error that names its range of keys."""
        for page in damage.pages(self._cursor, part.epoch.run):
            if page.hole is not None:
                raise damage.hole_error(self._cursor, self._view, part, page) from None

    def _check_snapshots(self, epoch: dict[str, Any], where: str) -> None:
        found = [self._cursor.get(key) for key in snapshots.record_keys(epoch)]
        records = snapshots.checked(found, epoch, where)
        snapshots.parse(records)
        self._record_count += len(records)
        if (stored := self._cursor.get(layout.parity_key(epoch["run"]))) is not None:
            schema = self._view.schema
            if stored != parity.of_epoch(schema.name, schema.fields, epoch, records).record():
                raise CorruptionError(f"{where}: the parity record fails its checksum")
            self._record_count += 1

    def _check_run(self, run: Run, part: EpochView | None) -> Totals:
        unseal(run.tag, self._cursor.get(run.tag), f"{run.where}: the start marker")
        self._record_count += 1
        totals, name, page_sum = Totals(), run.tag, 0
        low: bytes | None = b""
        while low is not None and (page := run.following(self._cursor, name)):
            name, page_sum = page.name, page_sum + page.digest
            self._record_count += 1
            entries = Entries()
            try:
                high = run.bound(page)
                self._check_order(run, page, page.unpack(entries), low)
                if part is not None:
                    self._add_waiting(part, entries, low, high)
                    totals = totals.plus(self._check_entries(entries, part))
                    self._progress.advance(len(entries))
            except CorruptionError as error:
                if str(error).startswith(run.where):
                    raise
                raise CorruptionError(f"{run.where}, page {name[:24].hex()}: {error}") from None
            low = high
        if part is not None and totals == part.totals and page_sum % 2**32 != part.page_sum:
            raise CorruptionError(f"{run.where}: a page {_MIXED}")
        return totals

    def _check_order(self, run: Run, page: PageView, entries: Entries, low: bytes) -> None:
        """Check that a page's codes ascend from `low`, and that searches find them."""
        if self._cursor.get(page.name) is None:
            raise CorruptionError("the file's index leads a search for it astray")
        if not entries:
            if page.name != run.last:
                raise CorruptionError("it is empty")
            return
        first, last = entries.key(0), entries.key(len(entries) - 1)
        if first < low or not entries.is_ascending():
            raise CorruptionError("its keys are out of order")
        if any(run.locate(self._cursor, code).name != page.name for code in (first, last)):
            raise CorruptionError("a search for its keys leads elsewhere")

    def _add_waiting(
        self, part: EpochView, entries: Entries, low: bytes, high: bytes | None
    ) -> None:
        log, cursor = part.log, self._cursor
        expected = len(entries) + log.gain_below(cursor, high) - log.gain_below(cursor, low)
        waiting = log.between(cursor, low, high)
        entries.merge(0, waiting, 0, len(waiting), None)
        if len(entries) != expected:
            raise CorruptionError("the log is wrong about which of its keys the page has")

    def _check_entries(self, entries: Entries, part: EpochView) -> tuple[int, ...]:
        view, epoch = self._view, part.epoch
        schema = view.schema
        raw = entries.decoded(epoch.kernel)
        if not raw.encoded(epoch.kernel, epoch.fewest_bits, 0, len(raw)).has_keys_of(entries):
            raise CorruptionError("a code is not the code of its key")
        below = len(raw) if part is view.new else 0
        if view.old is not None and raw.bisect(schema.watermark) != below:
            raise CorruptionError("a key is on the wrong side of the watermark")
        if schema.keys.name != "bytes":
            for i in range(len(raw)):
                schema.keys.unpack(raw.key(i))

        def check_value(stored: bytes, kind: int) -> tuple[bytes, int]:
            schema.values.unpack(epoch.raw_value(self._cursor, stored, kind))
            if kind == LARGE:
                self._heap.add(stored)
            return b"", INLINE

        coded = epoch.coder is not None
        try:
            entries.converted(check_value, coded or schema.values.name != "bytes")
        except CorruptionError:
            for i in range(len(raw)):  # to name the key
                try:
                    check_value(*raw.value(i))
                except CorruptionError as error:
                    key = schema.keys.unpack(raw.key(i))
                    raise CorruptionError(f"the value of {key!r:.200}: {error}") from None
            raise
        return entries.tally(epoch.verbatim)
