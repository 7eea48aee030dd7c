"""One process's open files on a store: its locks, and LMDB's environment with its map."""

from __future__ import annotations

import fcntl
import os
import time
import weakref
from contextlib import suppress

from keystore._errors import Error
from keystore._storage import engine, folder, header
from keystore._storage.engine import lmdb

_connections: weakref.WeakSet[Connection] = weakref.WeakSet()


class Connection:
    """Not safe for threads by itself: `Environment` says when each method may be called."""

    def __init__(self, path: str, sync: bool) -> None:
        self.path = path
        self.env: lmdb.Environment | None = None
        self.sync = sync
        self.room = 0  # the map's bytes beyond the file's end, when it was made
        self._size = 0  # a size that the file is known to have
        self._swept = 0.0
        self._fds: list[int] = []  # of the folder, the data file, and LMDB's lock file
        data, lock = folder.data_file(path), os.path.join(path, folder.LOCK)
        self.lockless = not _may_write(lock if os.path.exists(lock) else path)
        self._refusal = None  # why it cannot write
        if self.lockless or not _may_write(data):
            self._refusal = f"no permission to write to {path}"
        try:
            _connections.add(self)
            self._fds.append(os.open(path, os.O_RDONLY))
            fcntl.flock(self._fds[0], fcntl.LOCK_SH)
            self._fds.append(os.open(data, os.O_RDONLY if self._refusal else os.O_RDWR))
            self._inspect_and_map()
        except BaseException:
            self.close()
            raise

    def _inspect_and_map(self) -> None:
        # Opening rewrites LMDB's lock file, so look first. If one of our writers is at work,
        # looking is unsafe, but then the store is ours.
        if self.lockless:
            self.lock(fcntl.LOCK_SH)
        if quiet := folder.try_lock(self._fds[1], fcntl.LOCK_SH):
            with folder.peek(self.path) as env:
                folder.inspect(self.path, env)
            self.lock(fcntl.LOCK_UN)
        if not self.lockless:
            self._open_lock_file()
        env = self.map()
        self.sweep_readers()
        if not quiet and not self.lockless:
            with env.begin() as txn:
                header.read(txn.get(header.KEY), self.path)

    def _open_lock_file(self) -> None:
        """It stays open while LMDB has it, since closing it would release LMDB's locks on it.

        LMDB would leave the file sparse, and writing to its map on a full disk kills the process.
        """
        try:
            self._fds.append(
                os.open(os.path.join(self.path, folder.LOCK), os.O_RDWR | os.O_CREAT, 0o666)
            )
            if os.fstat(self._fds[2]).st_blocks * 512 < engine.LOCK_FILE_SIZE:
                os.posix_fallocate(self._fds[2], 0, engine.LOCK_FILE_SIZE)
        except OSError as error:
            if error.errno not in engine.NO_SPACE:
                raise
            self.lockless, self._refusal = True, f"{self.path}: the disk is full"

    def lock(self, mode: int) -> None:
        """Take or release the writers' lock."""
        fcntl.flock(self._fds[1], mode)

    def map(self, at_least: int = 0) -> lmdb.Environment:
        """Map the file anew, with a share of the free address space as room to grow.

        No transaction may be open. The room is `at_least` bytes, as far as that leaves some space.
        """
        folder.require_in_place(self.path, folder.identify(self._fds[0]))
        self.unmap()
        size, free = os.fstat(self._fds[1]).st_size, engine.free_address_space()
        self.room = engine.AMPLE_ROOM
        if free < 4 * engine.AMPLE_ROOM:
            free = max(free - size, 0)
            self.room = max(free // (4 * len(_connections)), min(at_least, free * 3 // 4))
        try:
            # The first to open resets LMDB's lock file. If it died or failed half way, a second
            # that was waiting within LMDB would go on from commit 0. So they open one at a time.
            self._lock_opening(fcntl.LOCK_EX)
            self.env = engine.connect(
                self.path,
                (size + self.room) >> 16 << 16,
                readonly=self._refusal is not None,
                lock=not self.lockless,
                sync=self.sync,
                readahead=engine.fits_in_memory(size),
            )
            self._lock_opening(fcntl.LOCK_UN)
        except BaseException:
            self._lock_opening(fcntl.LOCK_UN)
            raise
        return self.env

    def _lock_opening(self, mode: int) -> None:
        if not self.lockless:
            fcntl.flock(self._fds[2], mode)

    def unmap(self) -> None:
        env = self.env
        if env is not None:
            self.env = None
            env.close()

    def is_cramped(self) -> bool:
        """Whether half of the map's room is used."""
        if self.env is None:
            return False
        return self.env.info()["map_size"] - folder.used_bytes(self.env) < self.room // 2

    def sweep_readers(self) -> None:
        """Now and then, free the slots of killed readers: they keep old pages from reuse."""
        if self.env is not None and time.monotonic() - self._swept > 0.25:
            self.env.reader_check()
            self._swept = time.monotonic()

    def extend_file(self) -> None:
        """LMDB does not write free pages at the file's end, which would look like truncation."""
        if self.env is None:
            return
        used = folder.used_bytes(self.env)
        if used > self._size:
            # If this fails the commit stands, and the next open tells short from truncated.
            with suppress(OSError):
                if os.fstat(self._fds[1]).st_size < used:
                    os.ftruncate(self._fds[1], used)
                self._size = used

    def take_sole_use(self) -> bool:
        """Unmap, and lock out other processes until `close` if none has the store open.

        Trying may lose the shared lock, so this connection must be closed in either case.
        """
        self.unmap()
        return folder.try_lock(self._fds[0], fcntl.LOCK_EX) and not folder.has_lmdb_users(self.path)

    def require_writable(self) -> None:
        if self._refusal:
            raise Error(f"{self._refusal}; open it with readonly=True")

    def close(self) -> None:
        self.unmap()
        while self._fds:
            fd = self._fds[-1]
            del self._fds[-1]  # not `pop`, after which Ctrl-C could lose the descriptor
            os.close(fd)
        _connections.discard(self)


def _may_write(path: str) -> bool:
    return os.access(path, os.W_OK, effective_ids=True)
