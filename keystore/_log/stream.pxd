from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Buffer, Span

cpdef enum:
    BODY = 4076  # with its seal, a record fills a page


@cython.final
cdef class Stream:
    cdef bytes _prefix
    cdef readonly str what

    cdef bytes _key(self, uint64_t index)
    cdef int _add_body(self, Cursor cursor, uint64_t index, Py_ssize_t size, Buffer out) except -1
    cdef Span read(self, Cursor cursor, uint64_t start, uint64_t end, Buffer out) except *
    cdef int append(
        self, StorageTransaction storage, uint64_t offset, Span data, uint64_t start
    ) except -1
    cdef int drop_before(self, StorageTransaction storage, uint64_t start) except -1
