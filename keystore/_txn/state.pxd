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

    cpdef require_write(self)
    cpdef TableView find(self, object name)
    cdef int put(self, TableWriter table, bytes key, bytes value) except -1
    cdef dict _take_buffer(self, TableWriter table)
    cpdef flush(self, TableWriter table)
    cpdef commit(self)
