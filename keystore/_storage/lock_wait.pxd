from cpython.pythread cimport PyThread_type_lock

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.forks cimport Private


cdef struct Request:  # shared with the thread that waits
    int state
    int users  # the last of the two frees it
    int error
    Private* file
    PyThread_type_lock answered


@cython.final
@cython.no_gc
cdef class LockWait:
    cdef Request* _request
    cdef unsigned long _forks

    cdef bint resume(self) noexcept
    cdef bint is_granted(self, double patience) except -1
    cdef void give_up(self) noexcept


cdef LockWait start_lock_wait(DataFile file)
