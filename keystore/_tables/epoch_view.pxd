from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._blocks.index cimport PageIndex
from keystore._blocks.page cimport Page
from keystore._blocks.values cimport Found
from keystore._blocks.writer cimport Account, RunWriter
from keystore._log.log cimport Log
from keystore._storage.cursor cimport Cursor
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Span
from keystore._tables.epoch cimport Epoch

cdef enum:  # the places in `sums`
    ENTRIES = 0
    CODE_BYTES = 2
    STORED_VALUE_BYTES = 4


@cython.final
cdef class EpochView(Account):
    cdef readonly Epoch epoch
    cdef readonly Log log
    cdef int64_t sums[5]  # as layout.Totals
    cdef int64_t left_waiting  # counts the writes to the log, less those that were folded as crowds
    cdef PageIndex page_index  # the last that this view made, perhaps of an earlier state
    cdef public Py_ssize_t owed  # waiting writes that this transaction has yet to sweep

    cdef int64_t packed_size(self) noexcept
    cdef int64_t index_memory(self) noexcept
    cdef PageIndex known_index(self)
    cdef PageIndex index(self, Cursor cursor)
    cdef PageIndex index_if_worthwhile(self, Cursor cursor, Py_ssize_t lookups)
    cdef object search_pages(self, Cursor cursor, Span code, Page* page, Found* found)
    cdef list approach(self, Cursor cursor, Span* codes, int count, Page* pages)
    cdef object search_from(self, Cursor cursor, Span code, Page* likely, Found* found)
    cdef object find(self, Cursor cursor, Span code, Found* found)
    cpdef Entries write(self, StorageTransaction storage, Entries changes, bint directly)
    cdef int _rewrite(
        self, StorageTransaction storage, Entries changes, Entries displaced
    ) except -1
    cdef int _log(self, StorageTransaction storage, Entries changes, Entries displaced) except -1
    cdef list _add_to_log(self, Cursor cursor, Entries changes, Entries displaced)
    cdef bint _add_one(
        self, Cursor cursor, Entries changes, Py_ssize_t i, Page* likely, Entries displaced
    ) except -1
    cdef int _fold_if_crowded(self, StorageTransaction storage, Span code) except -1
    cpdef RunWriter run_writer(self, StorageTransaction storage)
    cpdef bint fold(self, StorageTransaction storage, bytes low, bytes high) except -1
    cpdef count(self, Entries entries, int sign)
