cimport cython

from keystore._storage.transaction cimport StorageTransaction
from keystore._txn.open_table cimport OpenTable, Tally


@cython.final
cdef class Work:
    cdef readonly StorageTransaction storage
    cdef dict _tables
    cdef Tally _tally

    cpdef require_write(self)
    cpdef OpenTable find(self, object name)
    cpdef flush(self, OpenTable table)
    cpdef commit(self)
