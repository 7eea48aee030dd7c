from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport Buffer, Span


@cython.final
cdef class Heap:
    cdef bytes _prefix
    cdef str _where

    cdef bytes _key(self, uint64_t address)
    cdef tuple _parse_reference(self, bytes reference)
    cdef int _count_extents(self, Span name, Span record) except -1
    cdef list _pieces(self, bytes name, bytes record)
    cdef bytes _gather(self, Cursor cursor, uint64_t address, Py_ssize_t size)
    cpdef bytes load(self, Cursor cursor, bytes reference)


@cython.final
cdef class HeapWriter:
    cdef object _records
    cdef Heap _heap
    cdef Buffer _extents, _data  # of the record in the making
    cdef readonly uint64_t size  # of all that the table has ever stored: the next address

    cdef int _add(self, uint64_t address, Span data) except -1
    cpdef bytes store(self, bytes stored, Py_ssize_t raw_size)
    cpdef close(self)
