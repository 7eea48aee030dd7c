"""The inside of a transaction: its tables, their buffered writes, and the commit."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import islice
from typing import Any

from keystore._epochs import schedule
from keystore._errors import CorruptionError, Error, InvalidError
from keystore._storage.records import Records
from keystore._tables import catalog, layout
from keystore._tables import scan as _scan
from keystore._tables.scan import KEYS, Scan
from keystore._tables.staging import Staging
from keystore._tables.state import TableState
from keystore._types.converter import Converter
from keystore._types.options import DEFAULTS

BUFFER_BYTES = 64 << 20  # of single writes, over all tables, before they are merged into blocks

_DELETE_BATCH = 1024


class Work:
    """`with work.changing():` must surround whatever changes records."""

    def __init__(self, records: Records) -> None:
        self.records = records
        self._tables: dict[str, TableState] = {}
        self._counted: dict[TableState, int] = {}  # each buffer's size after its last write
        self._pending = 0  # their sum

    def require_write(self) -> None:
        self.records.cursor.check()
        if not self.records.write:
            raise InvalidError("this transaction only reads; begin one with write=True")

    def changing(self) -> _Changing:
        self.require_write()
        return _Changing(self.records)

    def find(self, name: str) -> TableState | None:
        self.records.cursor.check()
        table = self._tables.get(name) or TableState.find(self.records, name)
        return table and self._tables.setdefault(name, table)

    def table(self, name: str, options: dict[str, str]) -> TableState:
        """Find a table, or create it in a write transaction. It must have these options."""
        if table := self.find(name):
            table.loaded.require(name, options)
            return table
        if not self.records.write:
            raise Error(f"{layout.describe_table(name)} does not exist")
        options = DEFAULTS | options
        snapshots = schedule.untrained(options["key_codec"], options["value_codec"])
        with self.changing():
            self._tables[name] = table = TableState.create(self.records, name, options, snapshots)
        return table

    def table_names(self) -> list[str]:
        return [name for name in catalog.names(self.records) if name]

    def drop(self, name: str) -> None:
        self.require_write()
        table = self.find(name)
        if table is None:
            raise Error(f"{layout.describe_table(name)} does not exist")
        if not name:
            raise InvalidError("the default table cannot be dropped, but it can be cleared")
        with self.changing():
            table.drop()
            del self._tables[name]

    def clear(self, table: TableState) -> None:
        table.lookup.live_route()
        snapshots = schedule.untrained(table.setup.key_codec, table.setup.value_codec)
        with self.changing():
            table.clear(snapshots)

    def buffered(self, table: TableState) -> None:
        """To be called after each single write, to keep memory bounded."""
        size = table.lookup.pending_bytes
        self._pending += size - self._counted.get(table, 0)
        self._counted[table] = size
        if self._pending > BUFFER_BYTES:
            self._flush_all()
            self._pending, self._counted = 0, {}

    def flush(self, table: TableState) -> None:
        """Merge a table's buffered writes into its blocks, where scans see them."""
        table.lookup.live_route()
        if table.lookup.pending:
            with self.changing(), self._staging(table) as staged:
                staged.read(table.lookup.take_pending().items(), None, None)
                schedule.write(table, staged)

    def _flush_all(self) -> None:
        for table in self._tables.values():
            self.flush(table)

    def _staging(self, table: TableState) -> Staging:
        return Staging(self.records.path, table.setup.value_codec != "none")

    def update(
        self, table: TableState, pairs: Iterable[Any], keys: Converter, values: Converter
    ) -> int:
        self.require_write()
        with self._staging(table) as staged:
            staged.read(pairs, keys, values)  # if this raises, nothing has changed
            self.flush(table)
            with self.changing():
                return schedule.write(table, staged)

    def count(self, table: TableState, low: bytes, high: bytes | None) -> int:
        self.flush(table)
        if not low and high is None:
            return table.totals.entries
        return _scan.count(self.records.cursor, table.loaded.route, low, high)

    def delete_range(self, table: TableState, low: bytes, high: bytes | None) -> int:
        self.flush(table)
        deleted = 0
        with self.changing():
            while True:
                scan = Scan(self.records.cursor, table.loaded.raw_route, low, high, False, KEYS)
                keys = list(islice(scan, _DELETE_BATCH))
                if not keys:
                    if deleted:  # only now, or it would re-encode what is about to go
                        schedule.keep_up(table, deleted, 0)
                    return deleted
                if keys[-1] < low:  # which would repeat for ever
                    where = layout.describe_table(table.name)
                    raise CorruptionError(f"{where}: keys are out of order")
                with self._staging(table) as staged:
                    staged.read(dict.fromkeys(keys).items(), None, None)
                    deleted += schedule.write(table, staged, upkeep=False)
                low = keys[-1] + b"\0"

    def commit(self) -> None:
        if not self.records.write:
            self.records.end()
            return
        with self.changing():
            self._flush_all()
            for table in self._tables.values():
                table.save()
            self.records.commit()

    def __enter__(self) -> Work:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        try:
            if kind is None:
                self.commit()
        finally:
            self.records.end()


class _Changing:
    """A change that stops half way leaves nothing to build on, so it rolls the transaction back."""

    def __init__(self, records: Records) -> None:
        self._records = records

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        if kind is not None:
            self._records.end(f"the transaction failed with {kind.__name__}, and was rolled back")
