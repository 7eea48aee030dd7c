"""Transactions, and tables as a transaction sees them."""

from __future__ import annotations

import operator
import sys
from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any, TypeVar, cast

from keystore._api.access import AutoCommit, InTransaction, WholeTransaction
from keystore._api.mapping import OrderedMap
from keystore._api.overloads import types_of_transaction_table
from keystore._errors import InvalidError
from keystore._types.options import Options, check_options

K = TypeVar("K")
V = TypeVar("V")


class TransactionTable(InTransaction[K, V], OrderedMap[K, V]):
    """A table within a transaction: a mapping in key order, until the transaction ends."""

    __module__ = "keystore"

    @property
    def name(self) -> str:
        return self._view.schema.name

    @property
    def options(self) -> Options:
        """The table's options, in the form that `open` and `table` take."""
        return self._view.schema.options()

    def clear(self) -> None:
        self._table.clear()

    def increment(self, key: K, by: V | int = 1) -> V:
        self._table.writing()
        kind, step = self._view.schema.fields["values"], cast(Any, by)
        if kind in ("bytes", "str"):
            raise TypeError(f'increment needs values="int", and this table has {kind} values')
        if kind == "float":
            number: Any = self.get(key, 0.0)
        else:
            number, step = self.get(key, 0), operator.index(step)
            if type(number) is not int:
                raise TypeError(f"the value of {key!r} is a {type(number).__name__}, not an int")
        total: V = number + step
        self[key] = total
        return total

    def time_left(self, key: K) -> float:
        if (seconds := self._table.time_left(self._keys.pack(key))) is None:
            raise KeyError(key)
        return seconds

    def purge(self) -> int:
        return self._table.purge(sys.maxsize)

    def _load(self, pairs: Iterable[tuple[K, V]]) -> int:
        return self._table.update(pairs)

    def _snapshot(self) -> nullcontext[TransactionTable[K, V]]:
        return nullcontext(self)

    def _changing(self) -> nullcontext[TransactionTable[K, V]]:
        self._table.writing()
        return nullcontext(self)

    def _delete(self, low: bytes, high: bytes | None) -> int:
        return self._table.delete_range(low, high)

    def __reduce__(self) -> str:
        raise TypeError("a transaction cannot be pickled or copied, but its store can")

    def __repr__(self) -> str:
        storage = self._state.storage
        state = "ended" if storage.cursor.closed else "writing" if storage.is_writer else "reading"
        table = f", table {self.name!r}" if self.name else ""
        return f"<keystore.{type(self).__name__} {storage.path!r}{table}, {state}>"


class Transaction(TransactionTable[K, V], WholeTransaction[K, V]):
    """One snapshot of the whole store, and the mapping of the table that it was begun on.

    As a context manager it commits, or rolls back on an error. A writer sees its own writes, and
    belongs to its thread. Threads may share a reader.

    An inner `with` on the same transaction joins the outer one, and only the outermost commits. An
    error that leaves an inner block rolls a writer back whole, even if it is then caught: the
    block's writes cannot be undone alone, and half of them must not be committed.

    >>> with db.transaction(write=True) as txn:
    ...     txn["ant"] = b"1"
    ...     txn.table("log", keys="tuple")[1, "added"] = b"ant"
    >>> db.tables()
    ['log']
    """

    __module__ = "keystore"

    @types_of_transaction_table
    def table(self, name: Any, **options: Any) -> TransactionTable[Any, Any]:
        """Another table in this transaction, given as a `Table` of this store or by its name.

        A writer creates a named one if need be, and "" is the default one.
        """
        if isinstance(name, AutoCommit):
            if name._handle.path != self._state.storage.path:
                raise InvalidError(f"that table belongs to another store, {name._handle.path}")
            view = name._own(self._state.find(name._name))
            view.schema.require(check_options(options))
            return TransactionTable(self._state, view)
        return TransactionTable(self._state, self._state.table(name, check_options(options)))

    def tables(self) -> list[str]:
        """The names of the named tables, in order."""
        return self._state.table_names()

    def drop_table(self, name: str) -> None:
        """Delete a named table with all that it holds."""
        self._state.drop(name)
