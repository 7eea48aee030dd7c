"""A scan within a write transaction, which sees the writes that are made meanwhile."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from keystore._errors import InvalidError
from keystore._tables.scan import Scan, last_key
from keystore._tables.state import TableState


class WriterScan(Iterator[Any]):
    """Starts again after the last key whenever something ahead of it may have changed."""

    def __init__(
        self,
        table: TableState,
        flush: Callable[[TableState], None],
        low: bytes,
        high: bytes | None,
        reverse: bool,
        mode: int,
        just_one: bool,
    ) -> None:
        self._table, self._flush = table, flush
        self._low, self._high, self._reverse = low, high, reverse
        self._mode, self._just_one = mode, just_one
        self._scan: Scan | None = None
        self._writes = self._pending = 0  # the records' and the buffer's, when last looked at
        self._finished = self._failed = False

    def __next__(self) -> Any:
        if self._finished:
            raise StopIteration
        self._table.records.cursor.check()
        if self._failed:
            raise InvalidError("this iterator failed earlier, and has lost its place")
        self._failed = True
        try:
            item = next(self._current())
        except StopIteration:
            self._finished = True
            raise
        self._failed = False
        return item

    def _current(self) -> Scan:
        scan, records, lookup = self._scan, self._table.records, self._table.lookup
        if scan is not None:
            if records.writes == self._writes and lookup.pending_bytes == self._pending:
                return scan
            self._pending, last = lookup.pending_bytes, last_key(scan)
            behind = lookup.lowest >= last if self._reverse else lookup.highest <= last
            if records.writes == self._writes and behind:
                return scan
            if self._reverse:
                self._high = last
            else:
                self._low = last + b"\0"
            self._just_one = True  # the next write may come as soon
        self._flush(self._table)
        bounds = self._low, self._high, self._reverse
        self._scan = Scan(records.cursor, lookup.live_route(), *bounds, self._mode, self._just_one)
        self._writes, self._pending = records.writes, 0
        return self._scan
