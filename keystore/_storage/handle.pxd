cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.open_store cimport OpenStore
from keystore._storage.transaction cimport StorageTransaction


@cython.no_gc
cdef class Handle:
    cdef readonly str path
    cdef readonly bint readonly, sync, lock, readahead, closed
    cdef bint _closing
    cdef OpenStore _store
    cdef tuple _folder_identity
    cdef public object keepsake  # which is dropped just after the handle has been
    cdef object __weakref__

    cdef OpenStore _attached(self)
    cpdef StorageTransaction begin(self, bint write=*, timeout=*)
    cpdef Cursor peek(self)
