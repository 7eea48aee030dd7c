from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.committer cimport Committer
from keystore._storage.data_file cimport DataFile
from keystore._storage.forks cimport Private


@cython.final
cdef class Readers:
    cdef DataFile _file
    cdef Committer _committer
    cdef dict _counts  # of this process's readers, by the number of their commit
    cdef Private* _fence  # a descriptor whose shared `flock` makes all writers wait, or NULL
    cdef uint64_t _hidden  # the commit that this process's writer hides, or NO_COMMIT
    cdef bint _can_find_locks
    cdef bint exposed  # whether a writer may come that sees only LMDB's lock file
    cdef bint has_writer  # whether this process has been found able to write

    cdef bint add(self, uint64_t number) except -1
    cdef void remove(self, uint64_t number) noexcept
    cdef int copy_locks(self, int fd) except -1
    cdef void hide(self, uint64_t number) noexcept
    cdef void reveal(self) noexcept
    cdef bint is_hidden(self, uint64_t number) noexcept
    cdef void _pin(self) noexcept
    cdef int protect(self) except -1
    cdef void end_exposure(self) noexcept
    cdef int _raise_fence(self) except -1
    cdef void lower_fence(self) noexcept
    cdef uint64_t oldest(self, uint64_t newest) except? 0
