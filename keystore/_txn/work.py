"""The inside of a transaction: its tables, their larger changes, and the commit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from keystore._epochs import schedule, sweep
from keystore._errors import Error, InvalidError
from keystore._storage.records import Records
from keystore._tables import catalog, layout, ranges
from keystore._tables.staging import Staging
from keystore._tables.state import TableState
from keystore._txn.open_table import OpenTable, Tally, failure
from keystore._types.options import DEFAULTS


class Work:
    """`with work.changing():` must surround whatever changes records."""

    __slots__ = ("_tables", "_tally", "records")

    def __init__(self, records: Records) -> None:
        self.records = records
        self._tables: dict[str, OpenTable] = {}
        self._tally = Tally()

    def require_write(self) -> None:
        self.records.cursor.check()
        if not self.records.write:
            raise InvalidError("this transaction only reads; begin one with write=True")

    def changing(self) -> _Changing:
        self.require_write()
        return _Changing(self.records)

    def find(self, name: str) -> OpenTable | None:
        self.records.cursor.check()
        table = self._tables.get(name)
        if table is None and (version := catalog.find(self.records, name)):
            table = self._tables.setdefault(name, OpenTable(self.records, version, self._tally))
        return table

    def state(self, table: OpenTable) -> TableState:
        return TableState(self.records, table.check())

    def table(self, name: str, options: dict[str, str]) -> OpenTable:
        """Find a table, or create it in a write transaction. It must have these options."""
        if table := self.find(name):
            table.version.loaded.require(options)
            return table
        if not self.records.write:
            raise Error(f"{layout.describe_table(name)} does not exist")
        options = DEFAULTS | options
        snapshots = schedule.untrained(options["key_codec"], options["value_codec"])
        with self.changing():
            version = TableState.create(self.records, name, options, snapshots).version
            self._tables[name] = table = OpenTable(self.records, version, self._tally)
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
            self.state(table).drop()
            table.mark_dropped()
            del self._tables[name]

    def clear(self, table: OpenTable) -> None:
        state = self.state(table)
        snapshots = schedule.untrained(state.setup.key_codec, state.setup.value_codec)
        with self.changing():
            table.take_pending()
            state.clear(snapshots)

    def flush(self, table: OpenTable) -> None:
        """Apply a table's buffered writes."""
        if not table.flush_few():
            with self.changing(), self._staging(table) as staged:
                staged.read(table.take_pending().items(), None, None)
                schedule.write(self.state(table), staged)

    def flush_all(self) -> None:
        for table in self._tables.values():
            self.flush(table)

    def _staging(self, table: OpenTable) -> Staging:
        return Staging(self.records.path, table.version.loaded.setup.value_codec != "none")

    def update(self, table: OpenTable, pairs: Iterable[Any]) -> int:
        self.require_write()
        route = table.check().route
        with self._staging(table) as staged:
            staged.read(pairs, route.keys, route.values)  # if this raises, nothing has changed
            state = self.state(table)
            self.flush(table)
            with self.changing():
                table.take_pending()
                return schedule.write(state, staged)

    def delete_range(self, table: OpenTable, low: bytes, high: bytes | None) -> int:
        state = self.state(table)
        self.flush(table)
        with self.changing():
            table.take_pending()
            deleted = ranges.delete(state, low, high)
            schedule.keep_up(state)
            return deleted

    def commit(self) -> None:
        records = self.records
        if not records.write:
            records.end()
            return
        records.cursor.check()
        changed: list[TableState] = []
        is_behind = False
        try:
            for table in self._tables.values():
                self.flush(table)
                if table.version.dirty:
                    state = TableState(records, table.version)
                    schedule.keep_up(state)
                    is_behind |= sweep.keep_up(state)
                    state.save()
                    changed.append(state)
            if is_behind:
                records.commit_and_continue()
            else:
                records.commit()
            for state in changed:
                state.version.committed()
            if is_behind:
                sweep.catch_up(changed)
        except BaseException as error:
            records.end(failure(type(error)))
            raise
        if is_behind:
            records.end()

    def __enter__(self) -> Work:
        return self

    def __exit__(self, kind: object, *rest: object) -> None:
        try:
            if kind is None:
                self.commit()
        finally:
            self.records.end()


class _Changing:
    """Rolls the transaction back if a change stops half way."""

    def __init__(self, records: Records) -> None:
        self._records = records

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        if kind is not None:
            self._records.end(failure(kind))
