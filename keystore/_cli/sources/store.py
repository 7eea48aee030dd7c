"""A store's tables, as a source."""

from collections.abc import Iterator
from functools import partial
from typing import Any, cast

from keystore._cli.sources.source import DatabaseSource, Pair, Part, require_types
from keystore._cli.stores import Transaction
from keystore._cli.terminal import Progress


class StoreSource(DatabaseSource):
    """Every table in one snapshot, or `only` one of them."""

    def __init__(
        self, name: str, txn: Transaction, progress: Progress, only: str | None = None
    ) -> None:
        names = ["", *txn.tables()] if only is None else [only]
        self._tables = {table: txn.table(table) if table else txn for table in names}
        super().__init__(name, sum(map(len, self._tables.values())), progress)

    def parts(self) -> Iterator[Part]:
        for name, table in self._tables.items():
            timed = partial(self._pairs, name, True) if "ttl" in table.options else None
            yield Part(name, dict(table.options), partial(self._pairs, name, False), timed)

    def _pairs(self, name: str, timed: bool, keys: str, values: str) -> Iterator[Pair]:
        table = self._tables[name]
        options = table.options
        pairs = cast(Any, table._table).with_deadlines() if timed else table.range().items()
        for pair in self.tracking(name, pairs):
            require_types(options, keys, values)
            yield pair
