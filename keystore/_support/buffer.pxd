from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize, PyBytes_GET_SIZE
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy

cimport cython

cdef extern from "keystore/_support/bits.h" nogil:
    const uint64_t GOLDEN
    uint16_t load_le16(const uint8_t*)
    uint32_t load_le32(const uint8_t*)
    uint64_t load_le64(const uint8_t*)
    uint32_t load_be32(const uint8_t*)
    uint64_t load_be64(const uint8_t*)
    void store_le32(uint8_t*, uint32_t)
    void store_le64(uint8_t*, uint64_t)
    void store_be64(uint8_t*, uint64_t)
    int leading_zeros(uint64_t)
    int trailing_zeros(uint64_t)
    uint64_t high_product(uint64_t, uint64_t)
    uint64_t shifted_quotient(uint64_t number, int shift, uint64_t divisor)
    void prefetch(const void*)

cdef enum:
    SLACK = 16  # spare bytes behind a Buffer's capacity, so that a word may overhang its end


cdef struct Span:
    const uint8_t* data
    Py_ssize_t size


@cython.final
cdef class Buffer:
    cdef uint8_t* data
    cdef Py_ssize_t size, capacity

    cdef int _grow(self, Py_ssize_t capacity) except -1


cpdef bytes as_bytes(object data, str what, bint any_buffer=*)


cdef inline uint8_t* room(Buffer buffer, Py_ssize_t size) except NULL:
    """Make room for `size` more bytes and point at them. Older pointers into the buffer die."""
    if buffer.size + size >= buffer.capacity:
        buffer._grow(buffer.size + size)
    return buffer.data + buffer.size


cdef inline int append(Buffer buffer, Span span) except -1:
    memcpy(room(buffer, span.size), span.data, span.size)
    buffer.size += span.size
    return 0


cdef inline Buffer padded(Span span):
    """A copy in a Buffer, where a word may be read from any of its bytes."""
    cdef Buffer out = Buffer.__new__(Buffer)
    append(out, span)
    return out


cdef inline int append_varint(Buffer buffer, uint64_t number) except -1:
    buffer.size = put_varint(room(buffer, 10), number) - buffer.data
    return 0


cdef inline uint8_t* put_varint(uint8_t* out, uint64_t number) noexcept nogil:
    """Write LEB128, and return its end."""
    while number >= 128:
        out[0] = <uint8_t>(number | 128)
        number >>= 7
        out += 1
    out[0] = <uint8_t>number
    return out + 1


cdef inline Py_ssize_t take_varint(const uint8_t** at, const uint8_t* end) noexcept nogil:
    """Read LEB128 of up to 5 bytes and step over it. -1 if it is longer or runs past `end`."""
    cdef Py_ssize_t number = 0
    cdef int shift = 0
    cdef uint8_t byte
    while at[0] < end and shift < 35:
        byte = at[0][0]
        at[0] += 1
        number |= <Py_ssize_t>(byte & 127) << shift
        if byte < 128:
            return number
        shift += 7
    return -1


cdef inline Span span_of(bytes data) noexcept:
    return Span(<const uint8_t*>PyBytes_AS_STRING(data), PyBytes_GET_SIZE(data))


cdef inline Span contents(Buffer buffer) noexcept:
    return Span(buffer.data, buffer.size)


cdef inline bytes bytes_of(Span span):
    return PyBytes_FromStringAndSize(<const char*>span.data, span.size)


cdef inline uint64_t first_word(Span span) noexcept nogil:
    """The first 8 bytes of a span in a Buffer, padded with zeros, as a big-endian number."""
    cdef int half = 4 * min(span.size, 8)  # of the bits to keep, as no shift may be by 64
    return load_be64(span.data) & ~(~<uint64_t>0 >> half >> half)


cdef inline void prefetch_span(const void* start, Py_ssize_t size) noexcept nogil:
    """Start to bring so many bytes into the processor's cache. They need not be readable."""
    cdef Py_ssize_t line
    for line in range(0, size, 64):
        prefetch(<const char*>start + line)


cdef inline int compare(Span a, Span b) noexcept nogil:
    cdef int order = memcmp(a.data, b.data, min(a.size, b.size))
    return order if order else (a.size > b.size) - (a.size < b.size)


cdef inline Py_ssize_t shared_prefix(Span a, Span b) noexcept nogil:
    cdef Py_ssize_t i = 0, limit = min(a.size, b.size)
    cdef uint64_t difference
    while i + 8 <= limit:
        difference = load_be64(a.data + i) ^ load_be64(b.data + i)
        if difference:
            return i + (leading_zeros(difference) >> 3)
        i += 8
    while i < limit and a.data[i] == b.data[i]:
        i += 1
    return i
