from libc.stdint cimport uint32_t, uint64_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._blocks.journal cimport Journal
from keystore._blocks.page cimport PageView
from keystore._blocks.run cimport Run
from keystore._storage.transaction cimport StorageTransaction


cdef class Account:
    cdef readonly uint64_t rewrites  # counts the changes to the pages
    cdef public uint32_t page_sum  # of their digests, which shows a page from another commit
    cdef Journal journal  # says where the last of those changes were
    cdef bint is_committed  # whether the pages are as a commit has them

    cdef void begin_rewrite(self) noexcept


@cython.final
cdef class RunWriter:
    cdef readonly StorageTransaction storage
    cdef readonly Run run
    cdef Account _account
    cdef Py_ssize_t _streaks, _page_size, _block_size

    cpdef apply(self, Entries changes, Entries displaced=*)
    cpdef Entries apply_round_damage(self, Entries changes, Entries displaced=*)
    cpdef count(self, PageView page, int sign)
    cdef tuple _draft(self, Entries entries, Py_ssize_t low, Py_ssize_t size)
    cdef list _cut(self, Entries entries, Py_ssize_t spread, bint room_first=*)
    cdef int _put(self, bytes name, bytes drafted) except -1
    cdef int _delete(self, bytes name) except -1
    cdef void _begin_streak(self) noexcept
