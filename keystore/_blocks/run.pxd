cimport cython

from keystore._blocks.block cimport Found
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport Span

cpdef enum:
    TAG_SIZE = 5
    MAX_BOUND = 480
    LABEL_SIZE = 8


@cython.final
cdef class Run:
    cdef readonly bytes tag, last, end
    cdef readonly str where

    cdef tuple _checked(self, tuple record)
    cdef tuple _locate(self, Cursor cursor, Span code)
    cdef tuple _search_labels(self, Cursor cursor, bytes stem, bytes code)
    cdef tuple lookup(self, Cursor cursor, Span code, Found* found)
    cpdef tuple following(self, Cursor cursor, bytes name)
    cdef tuple step(self, Cursor cursor, bytes name)
    cpdef tuple preceding(self, Cursor cursor, bytes name)
