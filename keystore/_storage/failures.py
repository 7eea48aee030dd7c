"""The system's errors and py-lmdb's, as ours."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager

import lmdb

from keystore._errors import CorruptionError, DiskFullError, Error, TimedOutError
from keystore._storage import system

_DAMAGE = (
    lmdb.BadTxnError,
    lmdb.CorruptedError,
    lmdb.CursorFullError,
    lmdb.IncompatibleError,
    lmdb.InvalidError,
    lmdb.PageNotFoundError,
    lmdb.VersionMismatchError,
)


class AddressSpaceError(Error):
    """A map did not fit. It may, once another map is given up."""


def disk_full(path: str, code: int) -> DiskFullError:
    return DiskFullError(f"{path}: the disk is full ({os.strerror(code)})", code)


def timed_out(path: str, timeout: float) -> TimedOutError:
    return TimedOutError(f"{path}: another writer kept the lock for over {timeout} s")


def no_permission(path: str) -> Error:
    return Error(f"no permission to write to {path}; open it with readonly=True")


def changed_by_other_program(path: str) -> Error:
    return Error(
        f"another program changed {path} during this transaction, without keystore's lock, so "
        "nothing was written; try again"
    )


def translate(path: str, error: BaseException) -> BaseException:
    """Our error for one of the system's or py-lmdb's. Any other comes back as it is."""
    if isinstance(error, _DAMAGE):
        return CorruptionError(f"{path}: LMDB's pages are damaged ({error})")
    if isinstance(error, lmdb.Error):
        code, cause = system.errno_of_lmdb(getattr(error, "code", 0)), str(error)
    elif isinstance(error, OSError) and error.errno and not isinstance(error, Error):
        code, cause = error.errno, error.strerror or str(error)
    else:
        return error
    if isinstance(error, lmdb.ReadersFullError):
        return Error(f"{path}: all slots in LMDB's lock file are taken; too many processes use it")
    if code in DiskFullError._CODES:
        return disk_full(path, code)
    if code == errno.EIO:  # which is also LMDB's word for a short write
        return Error(f"{path}: the disk is full or failing ({cause})")
    if code == errno.ENOLCK:
        return Error(
            f"{path}: its file system refuses locks ({cause}); if nobody is writing to the store, "
            "read it with readonly=True, lock=False"
        )
    if code == errno.ETXTBSY:
        return Error(f"{path}: another program has one of its files open, and does not share it")
    if code == errno.ENOMEM:
        return AddressSpaceError(f"{path}: out of memory or address space; see ulimit -v")
    if code in (errno.EMFILE, errno.ENFILE):
        return Error(f"{path}: too many open files; close some stores, or raise ulimit -n")
    return Error(f"{path}: {cause}")


@contextmanager
def translated(path: str) -> Iterator[None]:
    try:
        yield
    except (lmdb.Error, OSError) as error:
        raise translate(path, error) from None
