"""The Python half of the interface on Linux, macOS and the like."""

from __future__ import annotations

import sys

assert sys.platform != "win32"

import fcntl
import os
import signal
from collections.abc import Callable
from contextlib import suppress

# Linux keeps `flock`s and record locks apart. On macOS and the BSDs, those on one file conflict.
LOCK_KINDS_ARE_APART = sys.platform == "linux"
CAN_ALLOCATE = hasattr(os, "posix_fallocate")
STOP_SIGNALS = (signal.SIGTERM,)  # with which another program asks this one to end

_LONG_PATH = 4000  # bytes. With the names that we add, it would pass Linux's limit of 4,096.


def description_lock_command(fd: int) -> int:
    """`F_OFD_SETLK`, or 0 if such locks cannot be used on this file.

    They belong to an open file description. A plain record lock belongs to the process, and ends
    when the process closes any descriptor of the file.
    """
    if LOCK_KINDS_ARE_APART and hasattr(fcntl, "F_OFD_SETLK"):
        with suppress(OSError):
            fcntl.fcntl(fd, fcntl.F_OFD_GETLK, bytes(64))
            return fcntl.F_OFD_SETLK
    return 0


def is_first_byte_locked(fd: int) -> bool:
    """Whether another process has a record lock there, as each user of LMDB's lock file has."""
    try:
        fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, 1)
    except (BlockingIOError, PermissionError):
        return True
    return False


def allocate(fd: int, size: int) -> None:
    """Give a file, opened for appending, at least `size` bytes on the disk. Keep what it holds."""
    status = os.fstat(fd)
    if status.st_size >= size and status.st_blocks * 512 >= size:
        return
    if CAN_ALLOCATE:
        os.posix_fallocate(fd, 0, size)
        return
    while (missing := size - os.fstat(fd).st_size) > 0:
        os.write(fd, bytes(missing))


def flush(fd: int) -> None:
    """Make a file or a folder durable. On macOS, `fsync` leaves the data in the drive's cache."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        with suppress(OSError):  # not every file system has it
            fcntl.fcntl(fd, fcntl.F_FULLFSYNC)
            return
    os.fsync(fd)


def replace(source: str, target: str) -> None:
    """Rename a file over another, atomically."""
    os.replace(source, target)


def remove(name: str, folder: int) -> None:
    os.remove(name, dir_fd=folder)


def may_write(name: str, folder: int) -> bool:
    """Whether this user may write to a file in a folder, or else create it."""
    exists = os.access(name, os.F_OK, dir_fd=folder, effective_ids=True)
    return os.access(name if exists else ".", os.W_OK, dir_fd=folder, effective_ids=True)


def nameless_file(folder: str) -> int:
    """As `tempfile` makes, which is slow to import, and cannot be imported while Python exits."""
    if hasattr(os, "O_TMPFILE"):
        with suppress(OSError):  # not every file system has it
            return os.open(folder, os.O_RDWR | os.O_TMPFILE, 0o600)
    name = os.path.join(folder, f"{os.urandom(8).hex()}.tmp")
    fd = os.open(name, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o600)
    os.remove(name)
    return fd


def free_space(folder: int) -> int:
    disk = os.fstatvfs(folder)
    return disk.f_bavail * disk.f_frsize


def fits_in_memory(size: int) -> bool:
    """Reading ahead warms the cache quickly, but in a larger file it would evict what is needed."""
    try:
        return 2 * size <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (ValueError, OSError):
        return True


def short_path(path: str, fd: int) -> str:
    """A path of the open folder `path` that leaves room for the names within it."""
    alias = f"/proc/self/fd/{fd}"
    return alias if len(os.fsencode(path)) > _LONG_PATH and os.path.isdir(alias) else path


def folder_above(path: str) -> str:
    """The folder that holds the name of the folder `path`, wherever links lead."""
    return os.path.join(path, os.pardir)


def cache_folder() -> str:
    """Where this user's programs keep what they can fetch again. It may start with `~`."""
    usual = "~/Library/Caches" if sys.platform == "darwin" else "~/.cache"
    return os.environ.get("XDG_CACHE_HOME") or usual


def errno_of_lmdb(code: int) -> int:
    """The `errno` for the code of one of py-lmdb's errors."""
    return code


def after_fork(action: Callable[[], object]) -> None:
    os.register_at_fork(after_in_child=action)


def prepare_standard_streams() -> None:
    """Make a program's output to pipes and files the same on every system, as it is here."""


def is_broken_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError)
