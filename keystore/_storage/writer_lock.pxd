from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.lock_wait cimport LockWait


@cython.final
@cython.no_gc
cdef class Turn:
    cdef unsigned long thread
    cdef uint64_t task  # the number of its thread, or under gevent of its greenlet
    cdef size_t handle  # the id of the handle that it writes through
    cdef object _wake
    cdef LockWait _wait  # that has got it the lock, or is to
    cdef bint _has_file, _cancelled

    cdef bint belongs_to(self, unsigned long thread, uint64_t task) except -1


@cython.final
cdef class WriterLock:
    cdef DataFile _file
    cdef list queue  # of turns. The first has the lock, or waits for another process.
    cdef LockWait _last_wait
    cdef double _looked_for_waiters

    cdef int take(self, Turn turn, timeout, double deadline) except -1
    cdef int _wait_for_threads(self, Turn turn, timeout, double deadline) except -1
    cdef int _wait_for_processes(self, Turn turn, timeout, double deadline) except -1
    cdef int _let_waiters_in(self, double deadline) except -1
    cdef bint _try(self, Turn turn, int mode) except -1
    cdef bint _wait_a_while(self, Turn turn, double deadline) except -1
    cdef int _require_wanted(self, Turn turn) except -1
    cdef void release(self, Turn turn) noexcept
    cdef void cancel_waiting(self, size_t handle) noexcept
