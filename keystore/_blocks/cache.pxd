from libc.stdint cimport uint64_t

cimport cython

from keystore._blocks.block cimport Found
from keystore._support.buffer cimport Span


@cython.final
cdef class BlockCache:
    cdef readonly uint64_t version
    cdef readonly dict tables  # what the catalog has found in this commit
    cdef dict _runs, _steps
    cdef Py_ssize_t _size, _missed
    cdef object __weakref__

    cdef tuple search(self, bytes tag, Span code, Found* found)
    cdef int offer(self, bytes tag, Span code, tuple record) except -1
    cdef tuple step(self, bytes name)
    cdef int offer_step(self, bytes name, tuple step) except -1
    cdef bint _admit(self, Py_ssize_t size) except -1
