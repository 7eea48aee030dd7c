cimport cython

from keystore._storage.data_file cimport DataFile


@cython.final
@cython.no_gc
cdef class Turn:
    cdef unsigned long thread
    cdef size_t handle  # the id of the handle that it writes through
    cdef object _wake
    cdef bint _has_file, _cancelled


@cython.final
cdef class WriterLock:
    cdef DataFile _file
    cdef list queue  # of turns. The first has the lock, or waits for another process.

    cdef int take(self, Turn turn, timeout) except -1
    cdef int _wait_for_threads(self, Turn turn, timeout, double deadline) except -1
    cdef int _wait_for_processes(self, Turn turn, timeout, double deadline) except -1
    cdef int _time_out(self, timeout) except -1
    cdef void release(self, Turn turn) noexcept
    cdef void cancel_waiting(self, size_t handle) noexcept
