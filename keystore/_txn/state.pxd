from libc.stdint cimport int64_t

cimport cython

from keystore._storage.transaction cimport StorageTransaction
from keystore._tables.view cimport TableView
from keystore._tables.writer cimport TableWriter


@cython.final
cdef class TransactionState:
    cdef readonly StorageTransaction storage
    cdef dict writers  # of the tables that a write transaction has opened, by name
    cdef Py_ssize_t _buffer_bytes  # over all of them
    cdef int _changes_under_way
    cdef int64_t moment  # by which its tables with a ttl judge, or 0 until one is opened
    cdef dict expired  # what a writer has found of those tables' expired keys

    cpdef require_write(self)
    cpdef TableView find(self, object name)
    cdef int put(self, TableWriter table, bytes key, bytes value) except -1
    cdef dict _take_buffer(self, TableWriter table)
    cpdef flush(self, TableWriter table)
    cdef int fail(self, error) except -1
    cpdef commit(self)
