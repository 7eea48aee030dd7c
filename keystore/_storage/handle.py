"""Sharing one store within a process: among handles, among threads, and across `fork`.

LMDB allows one environment for each store in a process, one writer, and no transaction while the
map changes. An `Environment` knows every open transaction, and so can keep those rules.
"""

from __future__ import annotations

import fcntl
import os
import sys
import threading
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

from keystore._errors import Error, InvalidError
from keystore._storage import engine, folder
from keystore._storage.connection import Connection
from keystore._storage.cursor import Cursor
from keystore._storage.engine import lmdb
from keystore._storage.folder import Identity
from keystore._storage.folder import check_pages as check_pages
from keystore._storage.records import Records
from keystore._support.bounded import Bounded

_CLOSED = "the store is closed"
_FORKED = "a transaction or iterator does not survive fork; begin a new one in the child"
_ABANDONED = "the transaction was left open by its thread, and was rolled back"
_PATIENCE = 5.0  # seconds to wait for other threads' transactions when the map must grow

# Reentrant, as the garbage collector may end a transaction or close a handle at any point.
_registry_lock = threading.RLock()
_registry: weakref.WeakValueDictionary[Identity, Environment] = weakref.WeakValueDictionary()
# The collector would take an environment from the registry before its last handle has closed it.
_in_use: set[Environment] = set()
_this_thread = threading.local()


class Handle:
    """One `open` of a store. Dropping it closes it."""

    closed = True
    closing = False

    def __init__(self, path: str, readonly: bool, sync: bool, create: bool) -> None:
        self.path, self.readonly, self.sync = path, readonly, sync
        with engine.translated(path):
            with _registry_lock:  # also keeps a fork from inheriting the creator's lock
                if create:
                    folder.create(path)
                folder.require(path)
                identity = folder.identify(path)
                self.environment = _registry.setdefault(identity, Environment(identity))
            self.environment.join(self)

    def begin(self, write: bool = False, timeout: float | None = None) -> Records:
        if write and self.readonly and not self.closed:
            raise InvalidError(f"{self.path} was opened read-only")
        return self.environment.begin(self, write)

    def peek(self) -> Cursor | None:
        return None

    def flush(self) -> None:
        with engine.translated(self.path), folder.Opened(folder.data_file(self.path)) as fd:
            os.fsync(fd)

    def close(self) -> None:
        if not self.closed:
            self.environment.leave(self)

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        # At exit, a daemon thread may have stopped for good with our lock held.
        if not self.closed and not is_finalizing():
            self.environment.leave(self, wait=False)


class Environment:
    def __init__(self, identity: Identity) -> None:
        self.path = ""
        self.translate: Callable[[Exception], Exception] = partial(engine.translate, "")
        self.cache: Bounded[Any] = Bounded()  # the layer above's tables, by name
        self._identity = identity
        self._handles: dict[int, bool | None] = {}  # each one's `sync`, or None if read-only
        self._connection: Connection | None = None
        self._reset()

    def _reset(self) -> None:
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._open: dict[int, weakref.ref[Records]] = {}
        self._queue: dict[int, None] = {}  # the ids of the writer's records, and of those that wait
        self._writer: tuple[int, int, int] | None = None  # the ids of its records, handle, thread
        self._orphan: Records | None = None  # the writer, if a thread other than its own dropped it
        self._remapping = False
        self._forking = 0  # the parent's pid, during a fork

    def join(self, handle: Handle) -> None:
        with self._lock:
            try:
                handle.closed = False
                self._handles[id(handle)] = None if handle.readonly else handle.sync
                _in_use.add(self)
                self.path, self.translate = handle.path, partial(engine.translate, handle.path)
                connection = self._connect()
                connection.path = handle.path  # the folder may have been renamed
                if not handle.readonly:
                    connection.require_writable()
            except BaseException:
                self.leave(handle)
                raise

    def leave(self, handle: Handle, wait: bool = True) -> None:
        """End a handle's transactions. One that another thread is writing gets to finish."""
        if self._forking:
            self._notice_fork()
        with self._lock:
            me = threading.get_ident()
            handle.closing = True
            self._changed.notify_all()
            while self._writer and self._writer[1] == id(handle) and self._writer[2] != me:
                if not wait:
                    return
                self._wait_for_writer()
            for records in self._transactions():
                if records.owner is handle:
                    records.end(_CLOSED)
            self._handles.pop(id(handle), None)
            if not self._handles:
                self._disconnect()
                self.cache.clear()
                _in_use.discard(self)
            handle.closed = True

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
        if not hasattr(_this_thread, "watch"):
            _this_thread.watch = _ThreadWatch()
        with self._lock:
            if self._queue:
                self._wait_for_turn(records, handle)
            if handle.closing:
                raise InvalidError(_CLOSED)
            self._queue[id(records)] = None
            self._writer = id(records), id(handle), threading.get_ident()
            connection = self._connection or self._connect()
        connection.lock(fcntl.LOCK_EX)
        with self._lock:
            sync = True in self._handles.values()
            if not self._open and (connection.sync != sync or connection.is_cramped()):
                connection.sync = sync
                connection.map()
            connection.sweep_readers()

    def _wait_for_turn(self, records: Records, handle: Handle) -> None:
        """First come, first served: a thread that writes without pause would always win a race."""
        if self._writer and self._writer[2] == threading.get_ident():
            if self._orphan is None:
                raise Error("this thread already has a write transaction open; write through that")
            self._orphan.end(_ABANDONED)
        self._queue[id(records)] = None
        while next(iter(self._queue)) != id(records) and not handle.closing:
            self._wait_for_writer()

    def _wait_for_writer(self) -> None:
        if self._orphan is not None:
            raise Error(
                "another thread's write transaction was dropped without commit or rollback; "
                "it holds the lock until that thread writes again or ends"
            )
        self._changed.wait()

    def _begin(self, records: Records, handle: Handle) -> None:
        while True:
            while self._remapping:
                self._changed.wait()
            if handle.closed:
                raise InvalidError(_CLOSED)
            connection = self._connection or self._connect()
            env = connection.env or connection.map()
            self._open[id(records)] = weakref.ref(records)
            if connection.lockless:
                connection.lock(fcntl.LOCK_SH)
            try:
                records.txn = env.begin(None, None, records.write)
                records.attach()
                break
            except lmdb.MapResizedError:  # another process has outgrown our map
                del self._open[id(records)]
                self._remap(connection, 0)
            except lmdb.ReadersFullError:
                if not env.reader_check():
                    raise
        if records.write and connection.room < engine.AMPLE_ROOM:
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
            self._open[id(records)] = weakref.ref(records)
            records.txn = env.begin(write=True)
            records.attach()

    def _remap(self, connection: Connection, room: int) -> lmdb.Environment:
        try:
            self._remapping = True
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
        connection = self._connection or self._connect()
        connection.extend_file()
        if connection.env and self._handles[id(records.owner)] and not connection.sync:
            connection.env.sync(True)

    def count(self, records: Records) -> int:
        with self._lock:  # py-lmdb lets go of the GIL, and a fork must not find it busy
            records.cursor.check()
            assert records.txn is not None
            return records.txn.stat()["entries"]

    def release(self, records: Records, reason: str) -> None:
        """Each step can be repeated, so a second call finishes one that Ctrl-C cut short."""
        if self._forking:
            self._notice_fork()
        with self._lock:
            key, writer, connection = id(records), self._writer, self._connection
            if writer and writer[0] != key:
                writer = None
            if writer and writer[2] != threading.get_ident():
                self._orphan = records  # LMDB's lock can be released only by the thread that has it
                self._changed.notify_all()
                return
            if records.txn is not None or records.cursor.closed is None:
                records.detach(reason)
            self._open.pop(key, None)
            if connection and (writer or (connection.lockless and not self._open)):
                connection.lock(fcntl.LOCK_UN)
            if writer:
                self._writer = self._orphan = None
            if records.write:
                self._queue.pop(key, None)
            if self._remapping or (records.write and (self._queue or records.owner.closing)):
                self._changed.notify_all()
            records.is_open = False

    def end_threads_write(self) -> None:
        """Roll back this thread's write transaction, if it has one."""
        writer = self._writer
        if writer and writer[2] == threading.get_ident():
            for records in self._transactions():
                if records.write:
                    records.end(_ABANDONED)

    def if_alone(self, action: Callable[[], bool]) -> bool:
        """Return `action()` if nothing else is using the store, and keep all out while it runs."""
        with self._lock:
            if self._open or self._queue or self._remapping:
                return False
            folder.require_in_place(self.path, self._identity)
            try:
                with engine.translated(self.path):
                    done = self._connect().take_sole_use() and action()
                self._disconnect()
            except BaseException:
                self._disconnect()
                raise
            self._connect()
            return done

    def _transactions(self) -> list[Records]:
        alive = (ref() for ref in list(self._open.values()))
        return [records for records in {*alive, self._orphan} if records is not None]

    def _connect(self) -> Connection:
        if self._connection is None:
            folder.require_in_place(self.path, self._identity)
            with engine.translated(self.path):
                self._connection = Connection(self.path, True in self._handles.values())
        return self._connection

    def _disconnect(self) -> None:
        connection = self._connection
        if connection is not None:
            self._connection = None
            try:
                connection.close()
            except KeyboardInterrupt:
                connection.close()
                raise

    def _notice_fork(self) -> None:
        """A child drops the other threads' thread-local objects before our hook runs."""
        if self._forking not in (0, os.getpid()):
            self._enter_child()

    def _enter_child(self) -> None:
        """Let go of what the parent had open, without touching its reader slots or its locks.

        py-lmdb forgets a transaction that is dropped in a child, but aborts one that is still
        alive when its environment closes. So the transactions go first.
        """
        self._forking = 0
        transactions, connection = self._transactions(), self._connection
        in_use = (
            len(transactions) < len(self._open)  # another thread's collector has one
            or any(records.cursor.busy for records in transactions)
            or (self._writer is not None and self._writer[2] != threading.get_ident())
        )
        if in_use and connection is not None:
            engine.abandon(connection.env, [records.txn for records in transactions])
            connection.env = None
        for records in transactions:
            records.cursor.close(_FORKED, False)
            records.txn = None
        self._disconnect()
        self._reset()


class _ThreadWatch:
    """Kept by a thread that has written, and so dropped by that thread as it ends."""

    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def __del__(self, is_finalizing: Callable[[], bool] = sys.is_finalizing) -> None:
        if not is_finalizing() and self._thread == threading.get_ident():
            for environment in list(_in_use):
                environment.end_threads_write()


_forking: list[tuple[Environment, list[Records]]] = []  # with transactions that must stay alive


def _before_fork() -> None:
    _registry_lock.acquire()
    for environment in list(_registry.values()):
        environment._lock.acquire()
        _forking.append((environment, environment._transactions()))
        environment._forking = os.getpid()


def _after_fork(in_child: bool) -> None:
    if in_child:
        for environment in list(_registry.values()):
            environment._enter_child()
    else:
        for environment, _ in _forking:
            environment._forking = 0
            environment._lock.release()
    _forking.clear()
    _registry_lock.release()


os.register_at_fork(
    before=_before_fork,
    after_in_parent=partial(_after_fork, False),
    after_in_child=partial(_after_fork, True),
)
