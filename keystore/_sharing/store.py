"""The `Store` and `Table` of a shared store, and the stores of a database."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator
from functools import wraps
from itertools import islice
from typing import Any, TypeVar, cast

from keystore._admin import backup
from keystore._api.access import AutoCommit
from keystore._api.store import Store, StrPath, real_path
from keystore._api.table import Table
from keystore._errors import (
    CorruptionError,
    Error,
    InvalidError,
    LostCommitsError,
    StoreNotFoundError,
)
from keystore._sharing.connection import Address, Connection
from keystore._sharing.handle import Resumable, SharedHandle
from keystore._sharing.link import CLOSED, Link, Settings
from keystore._sharing.position import Position
from keystore._sharing.server import Listed, Server, Tables
from keystore._storage import system
from keystore._support.progress import Callback
from keystore._types.options import check_options

K = TypeVar("K")
V = TypeVar("V")
Method = TypeVar("Method", bound=Callable[..., Any])


def _mending(method: Method) -> Method:
    """If a call meets damage, make it once more, on a replica that is whole."""

    @wraps(method)
    def call(self: SharedTable[Any, Any], /, *arguments: Any, **options: Any) -> Any:
        try:
            return method(self, *arguments, **options)
        except CorruptionError as error:
            self._handle.mend(error)
        return method(self, *arguments, **options)

    return cast(Method, call)


class SharedTable(Table[K, V]):
    _handle: SharedHandle

    def refresh(self) -> None:
        self._handle.flush()  # which raises if it is closed
        self._handle.link.refresh()

    def _scan(self, *bounds: Any) -> Iterator[Any]:
        try:
            seen, scan = self._handle.link.seen, AutoCommit._scan(self, *bounds)
        except CorruptionError as error:
            self._handle.mend(error)
            seen, scan = None, AutoCommit._scan(self, *bounds)
        return Resumable(scan, self._resume, seen, bounds)

    def _resume(
        self, error: CorruptionError, given: int, seen: Position | None, bounds: tuple[Any, ...]
    ) -> Iterator[Any] | None:
        """The rest of a scan that has met damage, unless that would come from another snapshot.

        The scan began at the commit `seen` or later.
        """
        self._handle.mend(error)
        scan = AutoCommit._scan(self, *bounds)
        if given:
            self.refresh()
            if self._handle.link.seen != seen or self.options.get("ttl") is not None:
                return None
        return islice(scan, given, None)

    def get_many(self, keys: Iterable[K]) -> list[V | None]:
        wanted = keys if isinstance(keys, str | bytes | list | tuple) else list(keys)
        return _mending(Table.get_many)(self, wanted)

    def compact(self, *, value_codec: Any = None, progress: Callback | None = None) -> bool:
        _mending(Table.compact)(self, value_codec=value_codec, progress=progress)
        link = self._handle.link
        before = link.replica.identity()
        link.fetch_anew()
        return system.CAN_REPLACE_OPEN_FILES or link.replica.identity() != before

    def __reduce__(self) -> tuple[Any, ...]:
        """The pickle holds the URL, with any password that is in it."""
        if self._handle.closed:
            raise InvalidError(CLOSED)
        return _unpickle, (type(self), tuple(self._handle.link.settings), self._name)

    def __repr__(self) -> str:
        link, kind = self._handle.link, "Store" if isinstance(self, Store) else "Table"
        table = f", table {self._name!r}" if self._name else ""
        state = ", closed" if self._handle.closed else ", read-only" * self._handle.readonly
        where = f"{link.settings.name!r} at {link.server.address}"
        return f"<keystore.{kind} {where}{table}, replica {self.path!r}{state}>"


# Each of these is one transaction, or is harmless to repeat.
for _name in (
    *("__init__", "_count", "_item_at", "_delete", "put", "__setitem__", "__delitem__", "pop"),
    *("setdefault", "popitem", "increment", "time_left", "clear", "stats"),
):
    setattr(SharedTable, _name, _mending(getattr(Table, _name)))


class SharedStore(SharedTable[K, V], Store[K, V]):
    def table(self, name: str, **options: Any) -> Any:
        return SharedTable(self._handle, name, check_options(options), not self._handle.readonly)

    tables = _mending(Store.tables)
    drop_table = _mending(Store.drop_table)
    verify = _mending(Store.verify)

    @_mending
    def backup(self, path: StrPath, *, progress: Callback | None = None) -> None:
        """If the server has lost commits, the copy is of the replica, which has them."""
        try:
            super().backup(path, progress=progress)
        except LostCommitsError:
            if (local := self._handle.link.gate.local) is None:
                raise
            backup.backup(local, real_path(path), progress)


def connect(settings: Settings, options: dict[str, Any], create: bool) -> Store[Any, Any]:
    return cast("Store[Any, Any]", _open(SharedStore, settings, "", options, create, True))


def _unpickle(kind: type, settings: tuple[Any, ...], table: str) -> Table[Any, Any]:
    return _open(kind, Settings(*settings), table, {}, False, False)


def _open(
    kind: type, settings: Settings, table: str, options: dict[str, Any], create: bool, check: bool
) -> Table[Any, Any]:
    link = Link(settings)
    try:
        link.open(create, check)
        return cast("Table[Any, Any]", kind(SharedHandle(link), table, options, create))
    except BaseException:
        link.close()
        raise


def stores(url: str, timeout: float) -> list[Listed]:
    server = Server(Address(url, timeout))
    try:
        return server.call(server.stores)
    finally:
        server.close()


def drop(url: str, name: str, timeout: float, most_commits: int | None = None) -> None:
    """Wait for the writers' lock, and drop a store, unless it has had over `most_commits`."""
    server = Server(Address(url, timeout))

    def drop_on(connection: Connection) -> None:
        if (store := server.find(connection, name)) is None:
            raise StoreNotFoundError(f"there is no store named {name!r} at {server.address}")
        tables = Tables(server, store, name, "", timeout)
        while (head := tables.lock(connection, 0, timeout)) is None:
            time.sleep(0.01)
        if most_commits is not None and head.number > most_commits:
            raise Error(f"{tables.where} has been written to, and is left as it is")
        tables.drop(connection)

    try:
        server.call(drop_on)
    finally:
        server.close()
