from keystore._storage.cursor cimport Cursor
from keystore._tables.scan cimport Scan
from keystore._tables.view cimport TableView
from keystore._tables.writer cimport TableWriter
from keystore._txn.state cimport TransactionState


cdef class RawTable:
    cdef readonly TransactionState state
    cdef readonly TableView view
    cdef readonly TableWriter writer  # None in a read transaction
    cdef Cursor cursor

    cdef inline int check(self) except -1:
        if self.writer is None:
            self.cursor.check()
        else:
            self.writer.check()
        return 0

    cpdef TableWriter writing(self)
    cdef TableView flushed(self)
    cdef object find(self, bytes key, object default, bint want_value)
    cdef int find_many(self, list keys, list values) except -1
    cpdef put(self, bytes key, object value, object ttl)
    cdef int delete(self, bytes key) except -1
    cdef Scan scan_from_end(self, bint reverse)
    cdef int keep_for_next_pop(self, Scan scan) except -1
    cpdef object pop_end(self, bint reverse)
    cpdef object scan(self, bytes low, bytes high, bint reverse, int mode, bint just_one)
    cpdef Py_ssize_t count(self, bytes low, bytes high) except -1
    cpdef object item_at(self, object index)


cdef Py_ssize_t position(object index, Py_ssize_t entries) except -1
