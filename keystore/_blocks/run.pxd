cimport cython

from keystore._blocks.page cimport Page, PageView
from keystore._blocks.values cimport Found
from keystore._storage.cursor cimport Cursor, Record
from keystore._support.buffer cimport Span

cpdef enum:
    TAG_SIZE = 5
    MAX_BOUND = 480
    LABEL_SIZE = 8

cdef enum:
    GROUP = 16  # the most codes that `approach` takes


@cython.final
cdef class Run:
    cdef readonly object number
    cdef readonly bytes tag, last, end
    cdef readonly str where

    cdef object _open(self, Cursor cursor, Span key, int direction, Page* page)
    cdef int _check(self, object owner, Record* record, Page* page) except -1
    cdef object _search_labels(self, Cursor cursor, Span code, Page* page)
    cdef object lookup(self, Cursor cursor, Span code, Page* page, Found* found)
    cdef list approach(self, Cursor cursor, Span* codes, int count, Page* pages)
    cdef object next_page(self, Cursor cursor, Span name, Page* page)
    cdef object previous_page(self, Cursor cursor, Span name, Page* page)
    cdef Py_ssize_t distance(self, Cursor cursor, Span low, Span high, Py_ssize_t pages) except -2
    cpdef PageView locate(self, Cursor cursor, bytes code)
    cpdef PageView following(self, Cursor cursor, bytes name)
    cpdef PageView preceding(self, Cursor cursor, bytes name)
    cpdef bytes bound(self, PageView page)
