from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.disk_space cimport Purpose
from keystore._storage.lock_table cimport LockTable
from keystore._storage.pages cimport Commit
from keystore._storage.write_set cimport WriteSet


@cython.final
cdef class Committer:
    cdef object _lock  # held while LMDB is opened, used or closed
    cdef DataFile _file
    cdef object _env
    cdef LockTable _table
    cdef size_t _map_size
    cdef uint64_t _ceiling  # that the map may not pass, under `ulimit -f`
    cdef bint _sync, _busy, _folder_is_durable
    cdef bint _wrote  # whether the commit under way may have added to the file
    cdef uint64_t _pinned_for_commit, _pinned_for_readers, _last_number
    cdef uint64_t _size_before  # of the file, before that
    cdef double _last_time  # of a commit that did not grow the file, or 0
    cdef double _swept

    cdef int enter(self) except -1
    cdef int exit(self) except -1
    cdef bint is_connected(self) noexcept
    cdef int connect(self, bint sync, bint create) except -1
    cdef bint _has_just_committed(self) noexcept
    cdef int wait_for_plain_writer(self, timeout, double deadline) except -1
    cdef int _connect(self, size_t size, bint sync, bint create) except -1
    cdef int _give_way(self, DataFile file) except -1
    cdef int _open(self, size_t size, bint ample, bint sync, bint create) except -1
    cdef int disconnect(self) except -1
    cdef int close(self) except -1
    cdef int give_up_map(self) except -1
    cdef void renew_at_next_commit(self) noexcept
    cdef void pin_for_readers(self, uint64_t commit) noexcept
    cdef void _pin(self) noexcept
    cdef int commit(
        self, WriteSet changes, bint sync, uint64_t oldest, Purpose purpose, timeout
    ) except -1
    cdef int _write(self, WriteSet changes, bint sync, Purpose purpose, timeout) except -1
    cdef int _give_back(self, bint find_reason) except -1
    cdef int _prepare(self, size_t size, uint64_t ceiling, bint sync) except -1
    cdef object _begin(self, const Commit* base)


cdef int acquire(lock) except -1
cdef int give_up_idle_maps() except -1
