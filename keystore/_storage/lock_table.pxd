from libc.stdint cimport uint32_t, uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.named_locks cimport NamedHead, WritersLock
from keystore._storage.system.calls cimport FileStatus

cdef extern from "keystore/_storage/lock_table.h":
    ctypedef struct Slot:
        uint64_t commit
        int pid
        uint32_t* thread

    ctypedef struct Layout:
        uint64_t* newest
        unsigned* slots_used
        Slot* slots
        NamedHead* named
        int* writers_state

    const uint64_t NO_COMMIT
    const size_t HEAD_SIZE_AT_MOST
    bint is_held(const int* state)
    Layout layout_of(void* file)


@cython.final
cdef class LockTable:
    cdef DataFile _file
    cdef int _fd, _pid
    cdef int lmdb_fd  # LMDB's own descriptor of the file, or -1. It is only read from.
    cdef uint64_t _device, _inode
    cdef char* _map
    cdef Layout _layout
    cdef WritersLock _named_lock  # or None
    cdef size_t _size
    cdef Slot* _slot
    cdef object _slot_holder
    cdef uint64_t reserve  # bytes of the disk that the file holds beyond its end
    cdef bint can_reserve

    cdef int open(self, DataFile file, bint create) except -1
    cdef int _open_file(self, bint create) except -1
    cdef bint _is_damaged_in_use(self) noexcept
    cdef int join(self, env) except -1
    cdef size_t _slots_in_use(self) noexcept
    cdef int _claim_slot(self, env) except -1
    cdef int _hold_by_description(self) except -1
    cdef bint _find(self, FileStatus* status) noexcept
    cdef bint restore_size(self) noexcept
    cdef void set_reserve(self, uint64_t size) noexcept
    cdef bint is_sound(self) noexcept
    cdef int sweep(self, env) except -1
    cdef void mark_writing(self, bint may_hold) noexcept
    cdef bint has_writer(self) noexcept
    cdef bint may_have_writer(self) noexcept
    cdef void pin(self, uint64_t commit) noexcept
    cdef bint correct(self, uint64_t wrong, uint64_t right) noexcept
    cdef void leave(self) noexcept
    cdef void close(self) noexcept
