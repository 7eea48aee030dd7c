"""The calls of calls.h that plain Python needs too. They raise `OSError`, as those of `os` do."""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from libc.errno cimport EAGAIN, EINTR, ENOLCK, errno

import os
import time

FOLDER_ONLY, NO_LINK = O_DIRECTORY, O_NOFOLLOW  # flags for `open_file`, besides those of `os`
CAN_REPLACE_OPEN_FILES = not OPEN_FILES_KEEP_NAMES


cdef bint is_done(int64_t result, path=None) except -1:
    """Whether a call has succeeded. If a signal has ended it, run the handler and return False."""
    cdef int code = errno
    if result >= 0:
        return True
    if code != EINTR:
        raise OSError(code, os.strerror(code), *(() if path is None else (path,)))
    PyErr_CheckSignals()
    return False


cdef bytes encoded(path):
    cdef bytes name = os.fsencode(path)
    if b"\0" in name:
        raise ValueError("embedded null byte")
    return name


def open_file(path, int flags=O_RDONLY, int mode=0o600, int folder=AT_FDCWD):
    """A descriptor of a file or a folder, for `close_file`. `path` may be a name in `folder`."""
    cdef bytes name = encoded(path)
    cdef const char* text = name
    cdef int fd
    while True:
        with nogil:
            fd = open_at(folder, text, flags, mode)
        if is_done(fd, path):
            return fd


def reopen_file(int fd, int flags):
    cdef int other = open_by_descriptor(fd, flags)
    return raise_errno() if other < 0 else other


def close_file(int fd):
    with nogil:
        close_descriptor(fd)


def identify(place, int folder=AT_FDCWD):
    """What tells a file or a folder from all others. `place` is a descriptor or a path."""
    cdef FileStatus status
    cdef bytes name = None if isinstance(place, int) else encoded(place)
    cdef const char* text = NULL if name is None else PyBytes_AS_STRING(name)
    cdef int result, fd = place if name is None else folder
    while True:
        with nogil:
            result = file_status(fd, text, &status)
        if is_done(result, place):
            return status.device, status.inode


def read_at(int fd, size_t size, int64_t offset):
    """As `os.pread`."""
    cdef bytes data = PyBytes_FromStringAndSize(NULL, size)
    cdef char* out = PyBytes_AS_STRING(data)
    cdef int64_t count
    while True:
        with nogil:
            count = read_into(fd, out, size, offset)
        if is_done(count):
            return data if <size_t>count == size else data[:count]


def write_at(int fd, data, int64_t offset):
    """Write all of `data`, which is bytes or a bytearray."""
    cdef const char* start = data
    cdef int64_t count, done = 0, size = len(data)
    while done < size:
        with nogil:
            count = write_from(fd, start + done, size - done, offset + done)
        if is_done(count):
            done += count


cdef int raise_cannot_lock(int code) except -1:
    """File systems have many ways to say that they have no locks. All become ENOLCK."""
    raise OSError(ENOLCK, os.strerror(code))


cdef int wait_for_lock(int fd, int mode) except -1:
    """Other threads and signal handlers run meanwhile, but none runs once the lock is taken."""
    cdef int failure
    while True:
        with nogil:
            failure = errno if lock_file(fd, mode | (0 if SIGNALS_END_WAITS else LOCK_NB)) else 0
        if failure == 0:
            return 0
        if failure == EAGAIN and not SIGNALS_END_WAITS:
            time.sleep(0.001)
        elif failure != EINTR:
            raise_cannot_lock(failure)
        PyErr_CheckSignals()


def wait_for_shared_lock(int fd):
    wait_for_lock(fd, LOCK_SH)


def try_lock(int fd, bint shared=False):
    """Lock a file or a folder, or return False if somebody else has it."""
    if lock_file(fd, (LOCK_SH if shared else LOCK_EX) | LOCK_NB) == 0:
        return True
    return False if errno == EAGAIN else raise_cannot_lock(errno)


def unlock(int fd):
    lock_file(fd, LOCK_UN)
