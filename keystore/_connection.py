"""One process's open files on a store: the two locks, and LMDB's environment with its map."""

from __future__ import annotations

import fcntl
import os
import time

from keystore import _engine, _folder, _layout
from keystore._engine import lmdb
from keystore._errors import Error


class Connection:
    """Not safe for threads by itself: `Environment` says when each method may be called."""

    def __init__(self, path: str, sync: bool) -> None:
        self.path = path
        self.env: lmdb.Environment | None = None
        self.sync = sync
        self.room = 0  # the map's bytes beyond the file's end, when it was made
        self._size = 0  # a size that the file is known to have
        self._page_size = 0
        self._swept = 0.0
        self._fds: list[int] = []
        lock = os.path.join(path, _folder.LOCK)
        self.lockless = not os.access(lock if os.path.exists(lock) else path, os.W_OK)
        self.writable = not self.lockless and os.access(_folder.data_file(path), os.W_OK)
        try:
            self._fds.append(os.open(path, os.O_RDONLY))
            fcntl.flock(self._fds[0], fcntl.LOCK_SH)
            self._fds.append(os.open(_folder.data_file(path), os.O_RDONLY))
            self._inspect_and_map()
        except BaseException:
            self.close()
            raise

    def _inspect_and_map(self) -> None:
        # Opening rewrites LMDB's lock file, so look first. If one of our writers is at work,
        # looking is unsafe, but then the store is ours.
        if self.lockless:
            self.lock(fcntl.LOCK_SH)
        if _folder.try_lock(self._fds[1], fcntl.LOCK_SH):
            with _folder.peek(self.path) as env:
                _folder.inspect(self.path, env)
            self.lock(fcntl.LOCK_UN)
            self.map()
        else:
            with self.map().begin() as txn:
                _layout.read_header(txn.get(_layout.HEADER), self.path)

    def lock(self, mode: int) -> None:
        """Take or release the writers' lock."""
        fcntl.flock(self._fds[1], mode)

    def map(self, at_least: int = 0) -> lmdb.Environment:
        """Map the file anew, with a quarter of the free address space as room to grow.

        No transaction may be open. The room is `at_least` bytes, as far as that leaves some space.
        """
        self.unmap()
        size = os.fstat(self._fds[1]).st_size
        free = _engine.free_address_space()
        free = max(free - size, 0) if free < 4 * _engine.AMPLE_ROOM else free
        self.room = max(free // 4, min(at_least, free * 3 // 4))
        self.env = _engine.connect(
            self.path,
            (size + self.room) >> 16 << 16,
            readonly=not self.writable,
            lock=not self.lockless,
            sync=self.sync,
        )
        self._page_size = self.env.stat()["psize"]
        return self.env

    def unmap(self) -> None:
        env, self.env = self.env, None
        if env is not None:
            env.close()

    def is_cramped(self) -> bool:
        """Whether half of a limited map's room is used."""
        if self.env is None or self.room >= _engine.AMPLE_ROOM:
            return False
        return self.env.info()["map_size"] - _folder.used_bytes(self.env) < self.room // 2

    def sweep_readers(self) -> None:
        """Now and then, free the slots of killed readers: they keep old pages from reuse."""
        if self.env is not None and time.monotonic() - self._swept > 0.25:
            self.env.reader_check()
            self._swept = time.monotonic()

    def extend_file(self) -> None:
        """LMDB does not write free pages at the file's end, which would look like truncation."""
        if self.env is None:
            return
        used = (self.env.info()["last_pgno"] + 1) * self._page_size
        if used > self._size:
            if os.fstat(self._fds[1]).st_size < used:
                os.truncate(_folder.data_file(self.path), used)
            self._size = used

    def take_sole_use(self) -> bool:
        """Unmap, and lock out other processes until `close` if none has the store open.

        Trying may lose the shared lock, so this connection must be closed in either case.
        """
        self.unmap()
        return _folder.try_lock(self._fds[0], fcntl.LOCK_EX) and not _folder.has_lmdb_users(
            self.path
        )

    def require_writable(self) -> None:
        if not self.writable:
            raise Error(f"no permission to write to {self.path}; open it with readonly=True")

    def close(self) -> None:
        self.unmap()
        while self._fds:
            os.close(self._fds.pop())
