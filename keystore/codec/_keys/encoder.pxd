from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cimport cython

from keystore._support.buffer cimport Buffer, Span
from keystore.codec._keys.rows cimport Rows


cdef enum:
    CHUNK = 16  # bytes of key in a shortcut


cdef struct Alphabet:  # by byte
    const uint8_t* sums[256]  # where its column's partial sum lies, in the row of state 0
    uint8_t others[256]  # how many other bytes share its column
    uint8_t rank[256]  # how many of those are lower


cdef struct Shortcut:
    uint64_t chunk[2]
    uint64_t before  # the state, and in the low half the width
    uint64_t rise  # of the low end, in the units of the window after the chunk
    uint32_t width  # after the chunk
    uint16_t state  # after the chunk
    uint8_t moved  # the bytes by which the window moves
    uint8_t used  # whether it was taken since another chunk last asked for its place


cdef size_t caches_size(size_t rows_size) noexcept nogil


@cython.final
cdef class RangeEncoder:
    cdef Rows rows
    cdef Alphabet alphabet
    cdef size_t keys_seen
    cdef Buffer caches
    cdef Shortcut* shortcuts
    cdef size_t shortcut_count
    cdef uint16_t* hints

    cdef int _make_caches(self) except -1 nogil
    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1 nogil
    cdef int encode_neighbours(
        self, Span* spans, int count, Buffer out, bint fewest_bits
    ) except -1 nogil
