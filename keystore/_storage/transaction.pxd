cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.open_store cimport Lease, OpenStore
from keystore._storage.write_set cimport WriteSet


@cython.final
@cython.no_gc
cdef class StorageTransaction:
    cdef readonly Cursor cursor
    cdef readonly bint is_writer
    cdef readonly Py_ssize_t change_count  # the puts and deletes so far
    cdef readonly str path
    cdef readonly object cache
    cdef object _handle  # kept open by this reference
    cdef OpenStore _store
    cdef Lease _lease
    cdef bint _sync
    cdef size_t _expected_size  # of the changes, once a large write is done
    cdef object __weakref__

    cdef int begin(self, OpenStore store, timeout) except -1
    cdef WriteSet _changes(self)
    cpdef put(self, bytes key, bytes value)
    cpdef delete(self, bytes key)
    cpdef delete_range(self, bytes start, bytes stop)
    cpdef bint must_save_space(self) except -1
    cpdef require_deletable(self, bytes key)
    cdef int expect(self, size_t size) except -1
    cdef bint is_huge(self) except -1
    cpdef adopt(self)
    cdef int _commit(self, bint go_on) except -1
    cdef int _publish(self, bint go_on) except -1
    cpdef commit(self)
    cpdef commit_and_continue(self)
    cpdef end(self, str reason=*)


cdef StorageTransaction new_transaction(handle, bint write, bint sync)
