"""A wait for the writers' `flock` that can be given up, which the system call itself cannot.

Trying again and again would rarely find the lock free between two transactions of a busy process.
So a small thread, which never runs Python, waits in the system's queue as any other writer does. It
has a description of the file to itself. If the lock comes when nobody wants it any more, the thread
releases it and ends.
"""

from cpython.pythread cimport PyThread_allocate_lock, PyThread_type_lock
from libc.errno cimport EINTR, errno
from libc.stdlib cimport calloc, free

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.forks cimport close_private, forks, make_private
from keystore._storage.system.calls cimport (
    LOCK_EX, O_RDWR, count_down, lock_file, raise_cannot_lock, start_deaf_thread, swap_if,
)

cdef extern from "pythread.h" nogil:
    int acquire "PyThread_acquire_lock_timed"(PyThread_type_lock, long long micros, int signals)
    void release "PyThread_release_lock"(PyThread_type_lock)
    void free_lock "PyThread_free_lock"(PyThread_type_lock)

cdef enum:  # the states of a request
    WAITING
    GIVEN_UP  # but the thread still waits
    ANSWERED
    OVER


cdef LockWait start_lock_wait(DataFile file):
    """None if this process cannot open the file again, or cannot start a thread."""
    cdef LockWait wait = LockWait.__new__(LockWait)
    cdef Request* request = <Request*>calloc(1, sizeof(Request))
    if request == NULL:
        raise MemoryError
    request.state, request.users, request.answered = ANSWERED, 1, PyThread_allocate_lock()
    wait._request, wait._forks = request, forks
    cdef int fd = -1 if request.answered == NULL else file.open_again(O_RDWR)
    if fd < 0:
        return None
    request.file = make_private(fd, file.folder_fd)
    acquire(request.answered, 0, 0)
    request.state, request.users = WAITING, 2
    if start_deaf_thread(serve_request, request) == 0:
        return wait
    request.state, request.users = ANSWERED, 1
    return None


cdef void serve_request(void* argument) noexcept nogil:
    cdef Request* request = <Request*>argument
    request.error = EINTR
    while request.error == EINTR:
        request.error = errno if lock_file(request.file.fd, LOCK_EX) < 0 else 0
    while not swap_if(&request.state, WAITING, ANSWERED):
        if swap_if(&request.state, GIVEN_UP, OVER):
            close_private(request.file)
            break
    release(request.answered)
    leave(request)


cdef void leave(Request* request) noexcept nogil:
    if count_down(&request.users) == 0:
        if request.answered != NULL:
            free_lock(request.answered)
        free(request)


@cython.final
@cython.no_gc
cdef class LockWait:
    def __dealloc__(self):
        if self._request != NULL:
            self.give_up()
            leave(self._request)

    cdef bint resume(self) noexcept:
        """Take up a wait that was given up, if its thread is still there."""
        return swap_if(&self._request.state, GIVEN_UP, WAITING)

    cdef bint is_granted(self, double patience) except -1:
        """Wait for up to `patience` seconds, or until a signal comes."""
        with nogil:
            acquire(self._request.answered, <long long>(patience * 1e6), 1)
        if not swap_if(&self._request.state, ANSWERED, ANSWERED):
            return False
        if self._request.error:
            raise_cannot_lock(self._request.error)
        return True

    cdef void give_up(self) noexcept:
        """Stop waiting, or release the lock if it has come."""
        cdef Request* request = self._request
        if self._forks != forks and request.state != OVER:
            request.state = ANSWERED  # a forked child has no such thread
        swap_if(&request.state, WAITING, GIVEN_UP)
        if swap_if(&request.state, ANSWERED, OVER):
            close_private(request.file)
