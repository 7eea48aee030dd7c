"""The Python half of the interface on Windows. posix.py says what each function is for."""

from __future__ import annotations

import sys

assert sys.platform == "win32"

import ctypes
import errno
import io
import msvcrt
import os
import signal
import stat
import time
from collections.abc import Callable
from ctypes import wintypes

from keystore._storage.system import calls

CAN_ALLOCATE = False
LOCK_KINDS_ARE_APART = True
STOP_SIGNALS = signal.SIGTERM, signal.SIGBREAK

_LONG_PATH = 200  # characters. With the names that we add, it would pass the old limit of 260.
_ANY_LENGTH = "\\\\?\\"  # the prefix of a path that has no such limit
_PATIENCE = 0.5  # seconds for a virus scanner or an indexer to let go of a file

_kernel = ctypes.WinDLL("kernel32", use_last_error=True)


def checked(result: int) -> int:
    """The result of a call that returns 0 if it fails."""
    if not result:
        raise ctypes.WinError(ctypes.get_last_error())
    return result


def path_of(fd: int) -> str:
    path = ctypes.create_unicode_buffer(1 << 15)
    handle = wintypes.HANDLE(msvcrt.get_osfhandle(fd))
    by_letter, by_guid = 0, 1  # Not every volume has a letter.
    if not _kernel.GetFinalPathNameByHandleW(handle, path, len(path), by_letter):
        checked(_kernel.GetFinalPathNameByHandleW(handle, path, len(path), by_guid))
    return path.value


def is_folder(fd: int) -> bool:
    return stat.S_ISDIR(os.fstat(fd).st_mode)


def description_lock_command(fd: int) -> int:
    return 1  # there is one kind of lock, and it belongs to a handle


def is_first_byte_locked(fd: int) -> bool:
    first_byte = wintypes.HANDLE(msvcrt.get_osfhandle(fd)), 0, 0, 1, 0
    if not _kernel.LockFile(*first_byte):
        return True
    checked(_kernel.UnlockFile(*first_byte))
    return False


def allocate(fd: int, size: int) -> None:
    """Only one process is here at a time, and a file that is not sparse has all its space."""
    if (found := os.fstat(fd).st_size) < size:
        calls.write_at(fd, bytes(size - found), found)


def flush(fd: int) -> None:
    """Windows flushes only what is open for writing, and does not promise to flush a folder."""
    try:
        writable = calls.reopen_file(fd, os.O_RDWR)
        try:
            os.fsync(writable)
        finally:
            calls.close_file(writable)
    except OSError:
        if not is_folder(fd):
            raise


def replace(source: str, target: str) -> None:
    """Raise `PermissionError` if either file is open."""
    replace_existing, write_through = 1, 8
    paths = _unlimited(source), _unlimited(target)
    deadline = time.monotonic() + _PATIENCE
    while not _kernel.MoveFileExW(*paths, replace_existing | write_through):
        error = ctypes.WinError(ctypes.get_last_error())
        if not isinstance(error, PermissionError) or time.monotonic() > deadline:
            raise error
        time.sleep(0.01)


def remove(name: str, folder: int) -> None:
    os.remove(os.path.join(path_of(folder), name))


def may_write(name: str, folder: int) -> bool:
    try:
        calls.close_file(calls.open_file(name, os.O_RDWR, folder=folder))
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EROFS)
    return True


def nameless_file(folder: str) -> int:
    """It has a name after all, which Windows removes once the file is closed or its owner dies."""
    flags = os.O_RDWR | os.O_CREAT | os.O_EXCL | os.O_BINARY | os.O_TEMPORARY
    return os.open(os.path.join(folder, f"{os.urandom(8).hex()}.tmp"), flags)


def free_space(folder: int) -> int:
    available = ctypes.c_uint64()
    path = os.path.join(path_of(folder), "")
    checked(_kernel.GetDiskFreeSpaceExW(path, ctypes.byref(available), None, None))
    return available.value


def fits_in_memory(size: int) -> bool:
    return True  # it decides on a hint that Windows does not take


def short_path(path: str, fd: int) -> str:
    return _unlimited(path)


def _unlimited(path: str) -> str:
    if len(path) <= _LONG_PATH or path.startswith(_ANY_LENGTH):
        return path
    path = os.path.abspath(path)
    return _ANY_LENGTH + ("UNC" + path[1:] if path.startswith("\\\\") else path)


def folder_above(path: str) -> str:
    return os.path.dirname(os.path.realpath(path))


def cache_folder() -> str:
    return os.environ.get("LOCALAPPDATA") or "~/AppData/Local"


def errno_of_lmdb(code: int) -> int:
    """LMDB gives a few codes of C's, and otherwise those of Windows."""
    if code <= 0 or code in (errno.EIO, errno.ENOMEM, errno.EACCES, errno.EINVAL, errno.ENOSPC):
        return code
    file_too_large, over_quota = 223, 1295
    others = {file_too_large: errno.EFBIG, over_quota: errno.EDQUOT}
    return others.get(code) or OSError(0, "", None, code).errno or 0


def after_fork(action: Callable[[], object]) -> None:
    """There is no fork."""


def prepare_standard_streams() -> None:
    """Python would write CR LF, and to a pipe the old code page."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.isatty():
            encoding = None if "PYTHONIOENCODING" in os.environ else "utf-8"
            stream.reconfigure(encoding=encoding, errors=stream.errors, newline="\n")


def is_broken_pipe(error: OSError) -> bool:
    """The C runtime reports a pipe whose reader has gone as an invalid argument."""
    is_from_a_write = error.filename is None and error.winerror is None
    return isinstance(error, BrokenPipeError) or (
        error.errno == errno.EINVAL and is_from_a_write and not sys.stdout.seekable()
    )
