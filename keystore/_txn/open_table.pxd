cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.transaction cimport StorageTransaction
from keystore._tables.scan cimport Scan
from keystore._tables.version cimport Version


@cython.final
cdef class Tally:
    cdef readonly Py_ssize_t size
    cdef int changing  # how many changes to the records are under way


@cython.final
cdef class OpenTable:
    cdef readonly StorageTransaction storage
    cdef Cursor cursor
    cdef readonly Version version
    cdef bint writes, is_dropped
    cdef readonly dict pending  # raw key -> raw value, or None for a deletion
    cdef Py_ssize_t pending_bytes
    cdef bytes lowest, highest  # of the pending keys
    cdef Py_ssize_t flushes
    cdef Tally tally
    cdef Scan popping  # goes back from the greatest key, for as long as only `popitem` writes

    cpdef Version check(self)
    cdef object find(self, bytes key, object default, bint want_value)
    cdef int put(self, bytes key, bytes value) except -1
    cpdef dict take_pending(self)
    cpdef bint flush_few(self) except -1
