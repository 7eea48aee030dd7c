from libc.stdint cimport uint8_t, uint32_t, uint64_t

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Buffer, Span


cdef struct Reference:
    uint64_t address
    uint32_t size, raw_size, checksum


@cython.final
cdef class Heap:
    cdef bytes _prefix
    cdef str _where

    cdef Span _key_in(self, uint64_t address, uint8_t* out) noexcept
    cdef bytes _key(self, uint64_t address)
    cdef int _parse(self, Span stored, Reference* out) except -1
    cdef bint _is_heap_record(self, Span name) noexcept
    cdef int _count_extents(self, Span name, Span record) except -1
    cdef list _pieces(self, Span name, Span record)
    cdef bytes _gather(self, Cursor cursor, uint64_t address, Py_ssize_t size)
    cdef bytes read(self, Cursor cursor, Span stored)
    cdef int _put_back(self, StorageTransaction storage, bytes name, list kept) except -1


@cython.final
cdef class HeapWriter:
    cdef StorageTransaction _storage
    cdef Heap _heap
    cdef Buffer _extents, _data  # of the record in the making
    cdef readonly uint64_t size  # of all that the table has ever stored: the next address

    cdef int _add(self, uint64_t address, Span data) except -1
    cpdef bytes store(self, bytes stored, Py_ssize_t raw_size)
    cpdef close(self)
