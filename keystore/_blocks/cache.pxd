from libc.stdint cimport uint64_t

cimport cython

from keystore._blocks.block cimport Found
from keystore.codec._buffer cimport Span


@cython.final
cdef class BlockCache:
    cdef readonly uint64_t version
    cdef readonly dict tables  # what the catalog has found in this commit
    cdef dict _runs
    cdef Py_ssize_t _size, _missed
    cdef object __weakref__

    cdef tuple search(self, bytes tag, Span code, Found* found)
    cdef int offer(self, bytes tag, Span code, tuple record) except -1
