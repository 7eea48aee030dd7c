"""Check everything that a store holds, from one snapshot."""

from __future__ import annotations

from keystore._blocks.entries import INLINE, LARGE, Entries
from keystore._blocks.page import PageView
from keystore._blocks.run import Run
from keystore._errors import CorruptionError
from keystore._storage.transaction import StorageTransaction
from keystore._support.progress import Callback, Progress
from keystore._support.seal import unseal
from keystore._tables import catalog, heap, layout, snapshots
from keystore._tables.contents import Contents
from keystore._tables.layout import Totals
from keystore._tables.state import TableState
from keystore._tables.version import Version, setup_of


def verify(storage: StorageTransaction, callback: Callback | None) -> None:
    progress = Progress(callback, sum(table.version.entries for table in TableState.all(storage)))
    checks = (_TableCheck(_read_afresh(storage, name), progress) for name in catalog.names(storage))
    accounted = 1 + sum(check.run() for check in checks)
    if accounted != storage.count():
        raise CorruptionError(
            f"the file counts {storage.count():,} records, but the tables account for {accounted:,}"
        )
    progress.finish()


def _read_afresh(storage: StorageTransaction, name: str) -> TableState:
    """A table without what this process remembers of it, so that its logs are read again."""
    body = catalog.read_body(storage, name, layout.table_key(name)) or b""
    return TableState(storage, Version(catalog.load(storage, name, setup_of(body), None), body))


class _TableCheck:
    def __init__(self, table: TableState, progress: Progress) -> None:
        self._table, self._progress = table, progress
        self._cursor = table.storage.cursor
        self._record_count = 1  # the table's own, and then all that are found to belong to it
        self._heap_bytes = 0  # that its entries refer to

    def run(self) -> int:
        table = self._table
        for epoch, contents in zip(table.setup.epochs, table.version.epochs, strict=True):
            run = contents.home.run
            self._record_count += len(snapshots.read(self._cursor, epoch, run.where).stored())
            self._record_count += contents.log.record_count
            found, recorded = self._check_run(run, contents), contents.totals
            if found != recorded:
                raise CorruptionError(f"{run.where}: holds {found}, but its record says {recorded}")
        if sample := table.survey_run():
            self._check_run(sample, None)
        pieces, size = table.loaded.heap.measure(table.storage)
        if size != self._heap_bytes:
            raise CorruptionError(
                f"{layout.describe_table(table.name)} has {size:,} bytes of large values, "
                f"but its entries refer to {self._heap_bytes:,}"
            )
        return self._record_count + pieces

    def _check_run(self, run: Run, contents: Contents | None) -> Totals:
        unseal(run.tag, self._cursor.get(run.tag), f"{run.where}: the start marker")
        self._record_count += 1
        totals, name = Totals(), run.tag
        low: bytes | None = b""
        while low is not None and (page := run.following(self._cursor, name)):
            name = page.name
            self._record_count += 1
            entries = Entries()
            try:
                high = run.bound(page)
                self._check_order(run, page, page.unpack(entries), low)
                if contents is not None:
                    self._add_waiting(contents, entries, low, high)
                    totals = totals.plus(self._check_entries(entries, contents))
                    self._progress.advance(len(entries))
            except CorruptionError as error:
                if str(error).startswith(run.where):
                    raise
                raise CorruptionError(f"{run.where}, page {name[:24].hex()}: {error}") from None
            low = high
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
        self, contents: Contents, entries: Entries, low: bytes, high: bytes | None
    ) -> None:
        log, cursor = contents.log, self._cursor
        expected = len(entries) + log.gain_below(cursor, high) - log.gain_below(cursor, low)
        waiting = log.between(cursor, low, high)
        entries.merge(0, waiting, 0, len(waiting), None)
        if len(entries) != expected:
            raise CorruptionError("the log is wrong about which of its keys the page has")

    def _check_entries(self, entries: Entries, contents: Contents) -> tuple[int, ...]:
        version, home = self._table.version, contents.home
        route = version.route
        raw = entries.decoded(home.kernel)
        if not raw.encoded(home.kernel, home.fewest_bits, 0, len(raw)).has_keys_of(entries):
            raise CorruptionError("a code is not the code of its key")
        below = len(raw) if contents is version.new else 0
        if version.old is not None and raw.bisect(route.watermark) != below:
            raise CorruptionError("a key is on the wrong side of the watermark")
        if route.keys.name != "bytes":
            for i in range(len(raw)):
                route.keys.unpack(raw.key(i))

        def check_value(stored: bytes, kind: int) -> tuple[bytes, int]:
            route.values.unpack(home.raw_value(self._cursor, stored, kind))
            if kind == LARGE:
                size = heap.heap_size(stored)
                self._record_count += size is None
                self._heap_bytes += size or 0
            return b"", INLINE

        coded = home.coder is not None
        entries.converted(check_value, coded or route.values.name != "bytes")
        return entries.tally(coded)
