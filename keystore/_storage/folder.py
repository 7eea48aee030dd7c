"""A store's folder: making its data file, and refusing one that is not ours or not whole.

Two `flock`s order what LMDB's own locks do not. A process with the store open holds the folder's,
shared; creating or replacing the data file takes it exclusively. A writer holds the data file's
exclusively; whoever reads without LMDB's lock file holds it shared. (A third, on LMDB's lock file,
is held while LMDB opens the store.)
"""

from __future__ import annotations

import fcntl
import os
import time
from contextlib import suppress
from itertools import islice

from keystore._errors import CorruptionError, Error
from keystore._storage import engine, header
from keystore._storage.engine import lmdb
from keystore._support.interrupts import always_exits

DATA = "data.mdb"
LOCK = "lock.mdb"

Identity = tuple[int, int]

_PATIENCE = 30.0  # seconds to wait for another process that may be creating the store
LMDB_MAGIC = (0xBEEFC0DE).to_bytes(4, "little")


def data_file(path: str) -> str:
    return os.path.join(path, DATA)


def identify(folder: str | int) -> Identity:
    stat = os.stat(folder)
    return stat.st_dev, stat.st_ino


def is_at(path: str, identity: Identity) -> bool:
    try:
        return identify(path) == identity
    except OSError:
        return False


def require_in_place(path: str, identity: Identity) -> None:
    if not is_at(path, identity):
        raise Error(f"{path} was moved or deleted while it was open")


@always_exits
class Opened:
    """A descriptor for a `with` block. Its `flock` ends there, even if a child has inherited it."""

    fd = -1

    def __init__(self, path: str, flags: int = os.O_RDONLY) -> None:
        self._arguments = path, flags

    def __enter__(self) -> int:
        self.fd = os.open(*self._arguments)
        return self.fd

    def __exit__(self, *exception: object) -> None:
        if self.fd >= 0:
            fcntl.flock(self.fd, fcntl.LOCK_UN)
            fd, self.fd = self.fd, -1
            os.close(fd)


def try_lock(fd: int, mode: int) -> bool:
    try:
        fcntl.flock(fd, mode | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def install(source: str, path: str) -> None:
    """Make the file `source`, which is synced, the data file of `path`: atomically and durably."""
    os.replace(source, data_file(path))
    for folder in (path, os.path.dirname(path)):
        with suppress(PermissionError), Opened(folder) as fd:
            os.fsync(fd)


def require(path: str) -> None:
    if os.path.isfile(path):
        raise Error(f"{path} is a file, but a store is a folder")
    try:
        os.stat(data_file(path))
    except FileNotFoundError:
        raise Error(f"there is no store at {path}") from None


def create(path: str) -> None:
    """Make an empty store unless there is one. A crash leaves a whole data file or none."""
    if os.path.isfile(path) or os.path.exists(data_file(path)):
        return
    os.makedirs(path, exist_ok=True)
    with Opened(path) as fd:
        deadline = time.monotonic() + _PATIENCE
        while not try_lock(fd, fcntl.LOCK_EX):
            if os.path.exists(data_file(path)):
                return
            if time.monotonic() > deadline:
                raise Error(f"{path} has no {DATA}, but something still has it open")
            time.sleep(0.005)
        if os.path.exists(data_file(path)):
            return
        draft = data_file(path) + ".new"
        with suppress(FileNotFoundError):
            os.remove(draft)
        env = engine.connect(draft, 1 << 20, subdir=False, lock=False)
        with env, env.begin(write=True) as txn:
            txn.put(header.KEY, header.pack(0))
        install(draft, path)


def peek(path: str) -> lmdb.Environment:
    """Open the data file without changing anything in the folder. No writer may run meanwhile."""
    with open(data_file(path), "rb") as file:
        head = file.read(64)
    if len(head) == 64 and LMDB_MAGIC not in head:
        raise CorruptionError(f"{data_file(path)} is not an LMDB file, or its start is damaged")
    if os.path.getsize(data_file(path)) < 8192:
        raise CorruptionError(f"{data_file(path)} is truncated: its header is incomplete")
    return lmdb.open(path, 1 << 16, readonly=True, lock=False)


def used_bytes(env: lmdb.Environment) -> int:
    return (env.info()["last_pgno"] + 1) * env.stat()["psize"]


def inspect(path: str, env: lmdb.Environment) -> None:
    """Raise unless `env` is a whole store of a version that we read."""
    # Touching a page beyond the file's end would kill the process. A whole file is short only
    # if a crash came between a commit whose last pages were free and our extending the file.
    used, size = used_bytes(env), os.path.getsize(data_file(path))
    if size < used and engine.page_problems(path):
        raise CorruptionError(f"{data_file(path)} is truncated: {size:,} of {used:,} bytes remain")
    with env.begin() as txn:
        record = txn.get(header.KEY)
        # Two keys, and found without a search, so that damage does not pass for another's data.
        first_keys = set(islice(txn.cursor().iternext(values=False), 2))
        if record is None and not first_keys & {header.KEY, header.FOLLOWING_KEY}:
            raise Error(f"{path} is an LMDB database, but no keystore; `keystore load` imports one")
    header.read(record, path)


def has_lmdb_users(path: str) -> bool:
    """Whether another program has the store open through LMDB. This process must not."""
    try:
        with Opened(os.path.join(path, LOCK), os.O_RDWR) as fd:
            fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
    except (BlockingIOError, PermissionError):
        return True
    except FileNotFoundError:
        pass
    return False


def check_pages(path: str | os.PathLike[str]) -> None:
    """Check LMDB's own pages without opening them in LMDB. Writers wait meanwhile."""
    path = os.fspath(path)
    require(path)
    with Opened(path) as folder:
        fcntl.flock(folder, fcntl.LOCK_SH)
        with Opened(data_file(path)) as data:
            fcntl.flock(data, fcntl.LOCK_SH)
            problems = engine.page_problems(path)
    if problems:
        more = f" (and {len(problems) - 1} more)" if len(problems) > 1 else ""
        raise CorruptionError(f"{path}: LMDB's pages are damaged or truncated: {problems[0]}{more}")


def version(path: str) -> int:
    """The number of the last commit to a store that nothing has open."""
    with peek(path) as env:
        return env.info()["last_txnid"]


def copy_permissions(source: str, target: str) -> None:
    stat = os.stat(data_file(source))
    with suppress(PermissionError):
        os.chown(data_file(target), stat.st_uid, stat.st_gid)
    os.chmod(data_file(target), stat.st_mode)
