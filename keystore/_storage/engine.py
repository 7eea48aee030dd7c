"""The one module that imports py-lmdb: opening it, sizing its map, and its errors."""

from __future__ import annotations

import errno
import mmap
import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import lmdb as lmdb

from keystore._errors import CorruptionError, Error

AMPLE_ROOM = 1 << 38  # of map beyond the file's end. It costs address space, and no disk.
MAX_READERS = 1022
LOCK_FILE_SIZE = 64 * (MAX_READERS + 2)

NO_SPACE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG

_DAMAGE = (
    lmdb.BadTxnError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


def connect(path: str, map_size: int, **flags: bool) -> lmdb.Environment:
    return lmdb.open(
        path,
        map_size,
        mode=0o777,
        create=False,
        max_readers=MAX_READERS,
        max_spare_txns=0,  # closing a spare in a forked child would free its parent's reader slot
        lib_version=0,  # named, so that an environment variable cannot choose another format
        **flags,
    )


def fits_in_memory(size: int) -> bool:
    """Reading ahead warms the cache quickly, but in a larger file it would evict what is needed."""
    return 2 * size <= os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE


def free_address_space() -> int:
    """About the largest map that this process can make now, up to four times AMPLE_ROOM."""
    limit, size = resource.getrlimit(resource.RLIMIT_AS)[0], 4 * AMPLE_ROOM
    if limit != resource.RLIM_INFINITY:
        # Where it can be helped, no probe: while one lasts, other threads get no memory.
        with suppress(OSError), open("/proc/self/statm", "rb") as status:
            return min(size, max(limit - int(status.read().split()[0]) * mmap.PAGESIZE, 0))
    while size > 1 << 16:
        try:
            mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE, prot=0).close()
            break
        except OSError:
            size = size * 7 // 8
    return size


def translate(path: str, error: Exception) -> Exception:
    """Our error for one of py-lmdb's. Any other comes back as it is."""
    if not isinstance(error, lmdb.Error):
        return error
    code = getattr(error, "code", 0)
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"{path}: LMDB's pages are damaged ({error})")
    if isinstance(error, lmdb.ReadersFullError):
        return Error(f"{path}: all {MAX_READERS} reader slots hold open transactions or iterators")
    if code in NO_SPACE:
        return Error(f"{path}: the disk is full ({os.strerror(code)})")
    if code == errno.EIO:  # which is also LMDB's word for a short write
        return Error(f"{path}: the disk is full or failing ({error})")
    if code == errno.ENOMEM:
        return Error(f"{path}: out of memory or address space; see ulimit -v ({error})")
    return Error(f"{path}: {error}")


@contextmanager
def translated(path: str) -> Iterator[None]:
    """Turn py-lmdb's errors and the system's into ours."""
    try:
        yield
    except lmdb.Error as error:
        raise translate(path, error) from None
    except OSError as error:
        cause = "the disk is full" if error.errno in NO_SPACE else error.strerror or error
        raise Error(f"{path}: {cause}") from error


def page_problems(path: str) -> list[str]:
    """Walk LMDB's pages without LMDB. No writer may run meanwhile."""
    from lmdb import verify

    try:
        problems: list[str] = verify.verify(path)  # type: ignore[no-untyped-call]
    except verify.VerifyError as error:
        return [str(error)]
    return problems


def abandon(*inherited: object) -> None:
    """In a forked child, leave py-lmdb objects that a vanished thread was using untouched for good.

    Closing them would wait for that thread for ever. But py-lmdb refuses to open an environment
    that it has not seen closed, so this process's files get identities of their own.
    """
    import ctypes

    ctypes.pythonapi.Py_IncRef(ctypes.py_object(inherited))
    try:
        from lmdb import _envid
    except ImportError:
        return  # then using the store in this child raises "already open"
    registry: Any = _envid
    identify, pid = registry.env_keys, os.getpid()
    registry.env_keys = lambda *args: tuple((pid, key) for key in identify(*args))
