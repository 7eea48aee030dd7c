"""A table outside any transaction: each call is a transaction of its own."""

from __future__ import annotations

import copyreg
import threading
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeGuard, TypeVar

from keystore._api.access import AutoCommit
from keystore._api.mapping import OrderedMap
from keystore._api.transaction import Transaction
from keystore._errors import Error, InvalidError
from keystore._storage.handle import Handle
from keystore._support import lazy
from keystore._support.progress import Callback
from keystore._tables import layout
from keystore._txn.state import TransactionState
from keystore._types.options import Options, check_options

if TYPE_CHECKING:
    from datetime import timedelta

    from keystore._admin import compact
    from keystore._api import stats
    from keystore._api.stats import Stats
    from keystore.codec import Coder
else:
    stats = lazy.LateModule("keystore._api.stats")
    compact = lazy.LateModule("keystore._admin.compact")

K = TypeVar("K")
V = TypeVar("V")

_MISSING: Any = object()
_PURGE_STEP = 50_000  # entries in one commit


class Table(AutoCommit[K, V], OrderedMap[K, V]):
    """A persistent mapping in key order, with its own options and epochs. Threads may share it.

    Each call is atomic, and each write durable. An iterator reads the snapshot that it began on,
    whatever is written meanwhile. A lookup or write costs O(log n), and `len` O(1). For many
    calls, one `transaction` is several times faster.
    """

    __module__ = "keystore"

    def __init__(self, handle: Handle, name: str, options: dict[str, Any], create: bool) -> None:
        self._handle, self._name = handle, name
        lazy.handles.add(handle)
        with handle.begin() as storage, TransactionState(storage) as state:
            create = create and state.find(name) is None
        with handle.begin(write=create) as storage, TransactionState(storage) as state:
            schema = state.table(name, options).schema
        self._id = schema.id
        self._keys = schema.keys

    @property
    def name(self) -> str:
        return self._name

    @property
    def path(self) -> str:
        """The store's folder, as an absolute path without symbolic links."""
        return self._handle.path

    @property
    def options(self) -> Options:
        """The table's options, in the form that `open` and `table` take."""
        with self.transaction() as txn:
            return txn.options

    def transaction(self, write: bool = False, timeout: float | None = None) -> Transaction[K, V]:
        """Begin a transaction. A writer waits for other writers, and never for readers.

        After `timeout` seconds it gives up, with an `Error` that is also a `TimeoutError`.
        """
        return self._begin(Transaction, write, None if timeout is None else _seconds(timeout))

    def refresh(self) -> None:
        """Catch up with a shared store's server now. A local store is never behind."""
        self._handle.begin().end()

    def get_many(self, keys: Iterable[K]) -> list[V | None]:
        """The values of `keys` from one snapshot, with None where one is missing."""
        with self.transaction() as txn:
            return txn.get_many(keys)

    if not TYPE_CHECKING:  # the signatures are MutableMapping's

        def pop(self, key, default=_MISSING):
            with self.transaction(write=True) as txn:
                return txn.pop(key) if default is _MISSING else txn.pop(key, default)

        def setdefault(self, key, default=None):
            with self.transaction(write=True) as txn:
                return txn.setdefault(key, default)

    def popitem(self, index: SupportsIndex = -1) -> tuple[K, V]:
        """Remove and return the entry at a position in key order: by default, the last."""
        with self.transaction(write=True) as txn:
            return txn.popitem(index)

    def increment(self, key: K, by: V | int = 1) -> V:
        with self.transaction(write=True) as txn:
            return txn.increment(key, by)

    def time_left(self, key: K) -> float:
        with self.transaction() as txn:
            return txn.time_left(key)

    def purge(self) -> int:
        """Delete the entries that have expired, and return how many there were.

        Many take several commits, so that other writers get their turn and freed pages are reused.
        """
        total, deleted = 0, _PURGE_STEP
        while deleted == _PURGE_STEP:
            with self.transaction(write=True) as txn:
                deleted = txn._table.purge(_PURGE_STEP)
            total += deleted
        return total

    def set_ttl(self, ttl: float | timedelta | None) -> None:
        """Change the table's `ttl`, for later writes. Entries keep the deadlines that they have.

        If the table had none, its entries get this one, from now. None takes it away, and those
        that have not expired then stay. Either of these rewrites the table in one commit, O(n).
        """
        from keystore._expiry import whole

        recorded = check_options({"ttl": ttl}).get("ttl")
        with self._handle.begin(write=True) as storage, TransactionState(storage) as state:
            whole.set_ttl(state, self._open(state), recorded)

    def clear(self) -> None:
        """Delete all entries, and the snapshots that were trained on them."""
        with self.transaction(write=True) as txn:
            txn.clear()

    def _load(self, pairs: Iterable[tuple[K, V]]) -> int:
        with self.transaction(write=True) as txn:
            return txn._load(pairs)

    def _snapshot(self) -> Transaction[K, V]:
        return self.transaction()

    def _changing(self) -> Transaction[K, V]:
        return self.transaction(write=True)

    def _delete(self, low: bytes, high: bytes | None) -> int:
        with self.transaction(write=True) as txn:
            return txn._delete(low, high)

    def stats(self) -> Stats:
        """Sizes before and after compression, and the live epochs. O(1)."""
        with self.transaction() as txn:
            return stats.collect(txn._view, len(txn), txn._state.storage.file_size())

    def new_epoch(self) -> None:
        """Train on the table as it is, and start an epoch whether or not it pays.

        A move under way is finished first. Entries move with later writes, or with `compact`.
        """
        compact.new_epoch(self._handle, self._open)

    def compact(
        self, *, value_codec: str | Coder | None = None, progress: Callback | None = None
    ) -> bool:
        """Purge, finish re-encoding, retrain if that pays, and repack. O(n), in many transactions.

        `value_codec` changes the table's coder. `progress(done, total)` is told of the work.
        Returns whether the file was also rewritten at its least size, which needs that no other
        process has it open, and no transaction or iterator is under way. Nor is a data file
        rewritten if it is a link or has a second name, or if its owner or access list cannot be
        kept. Space that is freed then stays in the file, for later writes. The rewrite copies all
        tables.
        """
        with self.transaction() as txn:
            names = self._compacted_tables(txn)
            expiring = [name for name in names if "ttl" in txn.table(name)._view.schema.fields]
        for name in expiring:
            Table(self._handle, name, {}, create=False).purge()
        names += [layout.DEADLINES + name for name in expiring]
        return compact.compact(self._handle, names, value_codec, progress)

    def _compacted_tables(self, txn: Transaction[K, V]) -> list[str]:
        return [self._name]

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the path, and not the data: the copy opens the same table."""
        handle = self._handle
        if handle.closed:
            raise InvalidError("the store is closed")
        state = handle.path, handle.readonly, handle.sync, self._name, handle.lock, handle.readahead
        return copyreg.__newobj__, (type(self),), state  # type: ignore[attr-defined]

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        path, readonly, sync, name, *newer_options = state  # which earlier releases' pickles lack
        handle = Handle(path, readonly, sync, False, *newer_options)
        Table.__init__(self, handle, name, {}, create=False)

    def __repr__(self) -> str:
        table = f", table {self._name!r}" if self._name else ""
        try:
            with self.transaction() as txn:
                options = ", ".join(f"{name}={value!r}" for name, value in txn.options.items())
                state = f"{len(txn):,} entries, {options}" + ", read-only" * self._handle.readonly
        except Error as error:
            state = "closed" if self._handle.closed else str(error)
        return f"<keystore.{type(self).__name__} {self._handle.path!r}{table}, {state}>"


def _is_real(number: object) -> TypeGuard[float]:
    if isinstance(number, int | float):
        return True
    import numbers

    return isinstance(number, numbers.Real)


def _seconds(timeout: object) -> float | None:
    """A checked timeout. One that is longer than a lock can wait, such as infinity, is none."""
    if isinstance(timeout, bool) or not _is_real(timeout):
        raise TypeError(f"timeout= takes a number of seconds or None, not {timeout!r}")
    if timeout < 0 or timeout != timeout:
        raise InvalidError(f"timeout= takes 0 or more seconds, not {timeout!r}")
    return float(timeout) if timeout < threading.TIMEOUT_MAX else None
