from libc.stdint cimport uint8_t

from keystore._support.buffer cimport Buffer, Span, room

cdef enum:
    LANES = 512  # the most spans that one call of encode_spans or decode_spans takes


cdef enum Job:
    ENCODE
    ENCODE_FEWEST_BITS
    DECODE
    DECODE_ASCENDING


cdef class KeyKernel:
    cdef readonly Py_ssize_t memory  # bytes of tables beyond the object itself, once all are built

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1 nogil
    cdef int encode_spans(
        self, Span* spans, int count, Buffer scratch, bint fewest_bits
    ) except -1 nogil
    cdef int decode_spans(
        self, Span* spans, int count, Buffer scratch, bint ascending
    ) except -1 nogil
    cdef KeyKernel unshared(self)
    cdef int convert(self, Span* spans, Py_ssize_t count, Buffer out, Job job) except -1


cdef int not_a_code() except -1 with gil


cdef inline uint8_t* grow(Buffer buffer, Py_ssize_t size) except NULL with gil:
    return room(buffer, size)


cdef inline uint8_t* reserve(Buffer buffer, Py_ssize_t size) except NULL nogil:
    """As `room`, for code that may run without the GIL."""
    if buffer.size + size >= buffer.capacity:
        return grow(buffer, size)
    return buffer.data + buffer.size


cdef inline void point_at_codes(Span* spans, Py_ssize_t count, Buffer codes) noexcept nogil:
    """Point spans that have their sizes at the codes, which lie one after another."""
    cdef const uint8_t* at = codes.data
    cdef Py_ssize_t i
    for i in range(count):
        spans[i].data = at
        at += spans[i].size
