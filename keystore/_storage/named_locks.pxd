cimport cython

from keystore._storage.data_file cimport DataFile


cdef extern from "keystore/_storage/lock_table.h":
    ctypedef struct NamedHead:
        char* readers_lock
        char* writers_lock
        unsigned long long newest, mark

    bint has_semaphores(const NamedHead* head)


@cython.final
cdef class WritersLock:
    cdef DataFile _file
    cdef NamedHead* _head
    cdef void* _lock

    cdef void open(self, DataFile file, NamedHead* head) noexcept
    cdef void mark(self, bint may_hold) noexcept
    cdef bint is_held(self) noexcept
    cdef void close(self) noexcept


cdef int free_readers_lock(const NamedHead* head) except -1
