"""Sharing one store within a process: among handles, among threads, and across `fork`.

LMDB allows one environment for each store in a process, one writer, and no transaction while the
map changes. An `Environment` knows every open transaction, and so can keep those rules.
"""

from __future__ import annotations

import fcntl
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from keystore import _engine, _folder
from keystore._connection import Connection
from keystore._engine import lmdb
from keystore._errors import Error, InvalidError
from keystore._folder import check_pages as check_pages
from keystore._records import Records

_CLOSED = "the store is closed"
_FORKED = "a transaction or iterator does not survive fork; begin a new one in the child"
_PATIENCE = 5.0  # seconds to wait for other threads' transactions when the map must grow

# Reentrant, as the garbage collector may end a transaction or close a handle at any point.
_registry_lock = threading.RLock()
_registry: weakref.WeakValueDictionary[tuple[int, int], Environment] = weakref.WeakValueDictionary()


class Handle:
    """One `open` of a store. Dropping it closes it."""

    closed = True

    def __init__(self, path: str, readonly: bool, sync: bool, create: bool) -> None:
        self.path, self.readonly, self.sync = path, readonly, sync
        with _translated(path):
            with _registry_lock:  # also keeps a fork from inheriting the creator's lock
                if create:
                    _folder.create(path)
                _folder.require(path)
                stat = os.stat(path)
                self.environment = _registry.setdefault((stat.st_dev, stat.st_ino), Environment())
            self.environment.join(self)

    def begin(self, write: bool = False) -> Records:
        if write and self.readonly and not self.closed:
            raise InvalidError(f"{self.path} was opened read-only")
        return self.environment.begin(self, write)

    def close(self) -> None:
        if not self.closed:
            self.environment.leave(self)

    __del__ = close


class Environment:
    def __init__(self) -> None:
        self.path = ""
        self.translate: Callable[[Exception], Exception] = partial(_engine.translate, "")
        self.cache: dict[str, Any] = {}  # for the layer above
        self.rewriting = threading.Lock()  # held by the thread that shrinks the file
        self._handles: dict[int, bool | None] = {}  # each one's `sync`, or None if read-only
        self._connection: Connection | None = None
        self._reset()

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._open: dict[int, weakref.ref[Records]] = {}
        self._writer: tuple[int, int, int] | None = None  # the ids of its records, handle, thread
        self._remapping = False

    def join(self, handle: Handle) -> None:
        with self._lock:
            if not self._handles:
                self.path, self.translate = handle.path, partial(_engine.translate, handle.path)
            self._handles[id(handle)] = None if handle.readonly else handle.sync
            handle.closed = False
            try:
                connection = self._connect()
                if not handle.readonly:
                    connection.require_writable()
            except BaseException:
                self.leave(handle)
                raise

    def leave(self, handle: Handle) -> None:
        """End a handle's transactions. One that another thread is writing gets to finish."""
        with self._lock:
            me = threading.get_ident()
            while self._writer and self._writer[1] == id(handle) and self._writer[2] != me:
                self._changed.wait()
            handle.closed = True
            for records in self._transactions():
                if records.owner is handle:
                    records.end(_CLOSED)
            self._handles.pop(id(handle), None)
            if not self._handles:
                self._disconnect()
                self.cache.clear()

    def begin(self, handle: Handle, write: bool) -> Records:
        records = Records(self, handle, write)
        try:
            if write:
                self._become_writer(records, handle)
            with self._lock:
                self._begin(records, handle)
        except BaseException as error:
            records.end()
            if isinstance(error, lmdb.Error):
                raise self.translate(error) from None
            raise
        return records

    def _become_writer(self, records: Records, handle: Handle) -> None:
        """Wait on our own locks, since a wait for LMDB's could not be interrupted."""
        me = threading.get_ident()
        with self._lock:
            if self._writer and self._writer[2] == me:
                raise Error("this thread already has a write transaction open; write through that")
            while self._writer:
                self._changed.wait()
            if handle.closed:
                raise InvalidError(_CLOSED)
            self._writer = id(records), id(handle), me
            connection = self._connect()
        connection.lock(fcntl.LOCK_EX)
        with self._lock:
            sync = True in self._handles.values()
            if not self._open and (connection.sync != sync or connection.is_cramped()):
                connection.sync = sync
                connection.map()
            connection.sweep_readers()

    def _begin(self, records: Records, handle: Handle) -> None:
        while True:
            while self._remapping:
                self._changed.wait()
            if handle.closed:
                raise InvalidError(_CLOSED)
            connection = self._connection or self._connect()
            env = connection.env or connection.map()
            if connection.lockless:
                connection.lock(fcntl.LOCK_SH)
            try:
                records.attach(env.begin(None, None, records.write))
                break
            except lmdb.MapResizedError:  # another process has outgrown our map
                self._remap(connection, 0)
            except lmdb.ReadersFullError:
                if not env.reader_check():
                    raise
        self._open[id(records)] = weakref.ref(records)
        if records.write and connection.room < _engine.AMPLE_ROOM:
            records.keep_journal()

    def enlarge(self, records: Records) -> None:
        """Begin a write transaction again in a larger map. It keeps the writers' lock."""
        with self._lock:
            connection = self._connect()
            records.detach("the transaction failed")
            del self._open[id(records)]
            had = connection.env.info()["map_size"] if connection.env else 0
            env = self._remap(connection, 2 * connection.room)
            if env.info()["map_size"] <= had:
                raise Error(f"{self.path} has outgrown this process's address space; see ulimit -v")
            records.attach(env.begin(write=True))
            self._open[id(records)] = weakref.ref(records)

    def _remap(self, connection: Connection, room: int) -> lmdb.Environment:
        self._remapping = True
        try:
            if not self._changed.wait_for(lambda: not self._open, _PATIENCE):
                raise Error(
                    f"{self.path} has outgrown its map, which cannot grow while this process has "
                    "other transactions or iterators open on it: end them, or raise ulimit -v"
                )
            return connection.map(room)
        finally:
            self._remapping = False
            self._changed.notify_all()

    def committed(self, records: Records) -> None:
        connection = self._connect()
        with suppress(OSError):  # the commit stands, and the next open tells short from truncated
            connection.extend_file()
        if connection.env and self._handles[id(records.owner)] and not connection.sync:
            connection.env.sync(True)

    def release(self, records: Records, reason: str) -> None:
        """Each step can be repeated, so a second call finishes one that Ctrl-C cut short."""
        with self._lock:
            if records.txn is not None or records.cursor.closed is None:
                records.detach(reason)
            self._open.pop(id(records), None)
            connection = self._connection
            if self._writer and self._writer[0] == id(records):
                if connection:
                    connection.lock(fcntl.LOCK_UN)
                self._changed.notify_all()
                self._writer = None
            elif not self._open:
                if connection and connection.lockless:
                    connection.lock(fcntl.LOCK_UN)
                if self._remapping:
                    self._changed.notify_all()

    @contextmanager
    def sole_use(self) -> Iterator[bool]:
        """Say whether nothing else is using the store. If so, nothing can until the block ends."""
        with self._lock:
            if self._open or self._writer or self._remapping:
                yield False
                return
            with _translated(self.path):
                try:
                    yield self._connect().take_sole_use()
                finally:
                    self._disconnect()
                    self._connect()

    def _transactions(self) -> list[Records]:
        return [records for ref in list(self._open.values()) if (records := ref()) is not None]

    def _connect(self) -> Connection:
        if self._connection is None:
            with _translated(self.path):
                self._connection = Connection(self.path, True in self._handles.values())
        return self._connection

    def _disconnect(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _enter_child(self) -> None:
        """Let go of what the parent had open, without touching its reader slots or its locks.

        py-lmdb forgets a transaction that is dropped in a child, but aborts one that is still
        alive when its environment closes. So the transactions go first.
        """
        transactions, connection = self._transactions(), self._connection
        in_use = any(records.cursor.busy for records in transactions) or (
            self._writer is not None and self._writer[2] != threading.get_ident()
        )
        if in_use and connection is not None:
            _engine.abandon(connection.env, [records.txn for records in transactions])
            connection.env = None
        for records in transactions:
            records.cursor.close(_FORKED, False)
            records.txn = None
        self._disconnect()
        self._reset()
        self.rewriting = threading.Lock()


@contextmanager
def _translated(path: str) -> Iterator[None]:
    try:
        yield
    except lmdb.Error as error:
        raise _engine.translate(path, error) from None
    except OSError as error:
        raise Error(f"{path}: {error.strerror or error}") from error


_forking: list[Environment] = []


def _before_fork() -> None:
    _registry_lock.acquire()
    for environment in list(_registry.values()):
        environment._lock.acquire()
        _forking.append(environment)


def _after_fork(in_child: bool) -> None:
    while _forking:
        environment = _forking.pop()
        if in_child:
            environment._enter_child()
        else:
            environment._lock.release()
    _registry_lock.release()


os.register_at_fork(
    before=_before_fork,
    after_in_parent=partial(_after_fork, False),
    after_in_child=partial(_after_fork, True),
)
