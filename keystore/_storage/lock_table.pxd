from libc.stdint cimport uint32_t, uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.system cimport FileStatus

cdef extern from "keystore/_storage/lock_table.h":
    ctypedef struct Slot:
        uint64_t commit
        int pid

    ctypedef struct Mutex:
        pass

    ctypedef struct Table:
        uint32_t magic
        uint64_t newest
        unsigned slots_used
        Mutex writers_mutex
        Slot* slots

    const uint64_t NO_COMMIT
    bint is_held(const Mutex* mutex)


@cython.final
cdef class LockTable:
    cdef DataFile _file
    cdef int _fd, _pid
    cdef int lmdb_fd  # LMDB's own descriptor of the file, or -1. It is only read from.
    cdef uint64_t _device, _inode
    cdef Table* _table
    cdef size_t _size
    cdef Slot* _slot
    cdef object _slot_holder
    cdef uint64_t reserve  # bytes of the disk that the file holds beyond its end
    cdef bint can_reserve

    cdef int open(self, DataFile file, bint create) except -1
    cdef int _open_file(self, bint create) except -1
    cdef bint _is_damaged_in_use(self) noexcept
    cdef int join(self, env) except -1
    cdef int _claim_slot(self, env) except -1
    cdef int _hold_by_description(self) except -1
    cdef bint _find(self, FileStatus* status) noexcept
    cdef bint restore_size(self) noexcept
    cdef void set_reserve(self, uint64_t size) noexcept
    cdef bint is_sound(self) noexcept
    cdef bint has_writer(self) noexcept
    cdef bint may_have_writer(self) noexcept
    cdef void pin(self, uint64_t commit) noexcept
    cdef bint correct(self, uint64_t wrong, uint64_t right) noexcept
    cdef void leave(self) noexcept
    cdef void close(self) noexcept
