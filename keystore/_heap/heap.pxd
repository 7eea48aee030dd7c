from libc.stdint cimport uint8_t, uint32_t, uint64_t

cimport cython

from keystore._storage.cursor cimport Cursor, Record
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Buffer, Span, load_be64, load_le16, load_le64

cdef extern from *:
    const uint64_t IN_HEAP "0x8000000000000000ULL"  # the first address
    const uint64_t NO_ADDRESS "UINT64_MAX"

cdef enum:
    HEAD_SIZE = 6
    EXTENT_SIZE = 10
    PREFIX_SIZE = 5
    KEY_SIZE = 13
    RECORD_SIZE = 4080  # which fills one page of the file


cdef struct Reference:
    uint64_t address
    uint32_t size, raw_size, checksum


cdef struct Extent:
    uint64_t address
    Span data


@cython.final
cdef class Heap:
    cdef readonly bytes prefix
    cdef readonly str where

    cdef Span key_in(self, uint64_t address, uint8_t* out) noexcept
    cpdef bytes key(self, uint64_t address)
    cdef int parse(self, Span stored, Reference* out) except -1
    cdef object seek(self, Cursor cursor, uint64_t address, int direction, Record* out)
    cdef object step(self, Cursor cursor, const Record* record, int direction, Record* out)
    cdef bint _holds(self, Record* record) noexcept
    cdef int check(self, Record* record) except -1
    cdef bytes _gather(
        self, Cursor cursor, uint64_t address, Py_ssize_t size, bint skip, uint32_t* summed
    )
    cdef bytes read(self, Cursor cursor, Span stored, bint after_zero)


@cython.final
cdef class HeapWriter:
    cdef StorageTransaction _storage
    cdef Heap _heap
    cdef Buffer _extents  # of the record in the making
    cdef Py_ssize_t _used  # bytes of that record
    cdef Buffer _pieces  # the spans that its data will be copied from
    cdef list _owners  # of those spans
    cdef bint _at_end  # of the heap, where alone it makes long records
    cdef readonly uint64_t size  # of all that the table has ever stored: the next address

    cdef int add(self, uint64_t address, Span data) except -1
    cdef int _append(self, uint64_t address, Span data, bint joins) except -1
    cpdef bytes store(self, bytes stored, Py_ssize_t raw_size, bint after_zero=*)
    cdef int _write(self) except -1
    cpdef close(self)


cdef inline uint64_t address_of(Record* record) noexcept:
    return load_be64(record.key.data + PREFIX_SIZE)


cdef inline Extent extent_at(Record* record, int i, const uint8_t** data) noexcept:
    """Read the extents of a checked record in turn. `data` steps through their bytes."""
    cdef const uint8_t* head = record.value.data + HEAD_SIZE
    cdef const uint8_t* end = record.value.data + record.value.size
    cdef Extent extent
    if not i:
        data[0] = head + EXTENT_SIZE * load_le16(head - 2)
    extent.address = load_le64(head + EXTENT_SIZE * i)
    extent.data.data, extent.data.size = data[0], load_le16(head + EXTENT_SIZE * i + 8)
    # A read without a transaction may see a record change after its check.
    extent.data.size = max(0, min(extent.data.size, end - data[0]))
    data[0] += extent.data.size
    return extent
