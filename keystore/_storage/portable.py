"""Each call that only some systems have, with what stands in for it on the others."""

from __future__ import annotations

import fcntl
import mmap
import os
import sys
from contextlib import suppress

# Linux keeps `flock`s and record locks apart. On macOS and the BSDs, those on one file conflict.
LOCK_KINDS_ARE_APART = sys.platform == "linux"
CAN_ALLOCATE = hasattr(os, "posix_fallocate")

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


def copy_apple_attributes(source: int, target: int) -> None:
    """On macOS, copy a file's access list and extended attributes, which `os` cannot read there."""
    if sys.platform == "darwin":
        import posix

        access_list, attributes = 1, 4  # the flags of fcopyfile(3)
        posix._fcopyfile(source, target, access_list | attributes)


def fits_in_memory(size: int) -> bool:
    """Reading ahead warms the cache quickly, but in a larger file it would evict what is needed."""
    try:
        return 2 * size <= os.sysconf("SC_PHYS_PAGES") * mmap.PAGESIZE
    except (ValueError, OSError):
        return True


def short_path(path: str, fd: int) -> str:
    """A path of the open folder `path` that leaves room for the names within it."""
    alias = f"/proc/self/fd/{fd}"
    return alias if len(os.fsencode(path)) > _LONG_PATH and os.path.isdir(alias) else path
