from libc.stdint cimport uint64_t

from keystore._storage.data_file cimport DataFile
from keystore._storage.lock_table cimport LockTable
from keystore._storage.pages cimport Commit


cdef enum Purpose:  # of a commit, which decides whether it may use the reserve
    ORDINARY
    MAY_FREE  # if it turns out to lessen the pages in use
    FREES  # even if it turns out to need a few more


cdef uint64_t ceiling_for_commits() noexcept
cdef void fill_reserve(LockTable table, uint64_t size) noexcept
cdef bint is_nearly_full(DataFile file) except -1
cdef int keep_reserve(
    DataFile file, LockTable table, const Commit* base, txn, size_t added, uint64_t ceiling
) except -1
cdef int spend_reserve(
    DataFile file, LockTable table, const Commit* base, txn, Purpose purpose
) except -1
cdef int give_back(DataFile file, LockTable table, uint64_t size_before) except -1
cdef int reason_for_short_write(DataFile file) except -1
