from libc.stdint cimport int64_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Span
from keystore._tables.epoch_view cimport EpochView
from keystore._tables.scan cimport Scan
from keystore._tables.schema cimport TableSchema
from keystore._tables.view cimport TableView


@cython.final
cdef class TableWriter:
    cdef readonly StorageTransaction storage
    cdef readonly TableView view
    cdef public bint dirty  # whether the table's record must be saved
    cdef public bint is_dropped
    cdef public int64_t unpaid_keys, unpaid_bytes  # written since the upkeep last ran
    cdef int64_t _credit  # of the batch that is being written
    cdef public int64_t earned  # the credit of those writes
    cdef TableSchema _protected  # whose parity records this transaction has stored or found

    cdef readonly dict buffer  # of single writes: raw key -> raw value, or None for a deletion
    cdef Py_ssize_t buffer_bytes
    cdef bytes lowest, highest  # of the buffer's keys
    cdef Py_ssize_t flushes  # how often the buffer was emptied
    cdef Scan popping  # goes back from the greatest key, for as long as only `popitem` writes
    cdef Entries _scanned  # keys that scans have given since the buffer was emptied, or None
    cdef Py_ssize_t _next_scanned  # the first of them that was not deleted

    cpdef check(self)
    cdef Py_ssize_t put(self, bytes key, bytes value) except -1
    cdef dict take_buffer(self)
    cdef int note_scanned(self, Span key) except -1
    cdef bint take_scanned(self, Span key) noexcept
    cpdef write(self, Entries raw, Py_ssize_t low, Py_ssize_t high, object fetch, bint directly)
    cpdef Py_ssize_t write_to(
        self, EpochView part, Entries raw, Py_ssize_t low, Py_ssize_t high, object fetch,
        bint directly,
    ) except -1
    cpdef save(self)
    cpdef committed(self)
