from libc.stdint cimport uint8_t, uint16_t, uint32_t

cimport cython

from keystore._support.buffer cimport Span, leading_zeros

cpdef enum:
    FIRST_COPY = 256  # tokens below it are single bytes
    FIRST_LEARNT = 288
    MAX_TOKENS = 4096
    MAX_TOKEN_SIZE = 28
    MAX_CODED = 65536  # bytes of a value

cdef enum:
    MIN_COPY = 4
    MAX_PARTS = 8
    MIN_PART = 256  # bytes


cdef struct Edge:  # of the trie
    uint32_t key  # the place of the edge before, and this one's byte. It is 0 in a free place.
    uint32_t token  # that ends here, or 0


cdef struct Step:
    uint16_t token, start, distance  # the distance back to the source, if the token is a copy


@cython.final
cdef class Parser:
    cdef readonly int count  # of all tokens
    cdef list memory
    cdef Edge* edges
    cdef uint32_t mask

    cdef int longest(self, const uint8_t* at, Py_ssize_t left, int* token) noexcept
    cdef Py_ssize_t parse(self, Span value, Step* steps) noexcept


cdef void* zeros(list owner, Py_ssize_t size) except NULL


cdef inline int part_count(Py_ssize_t size) noexcept:
    """A long value is cut into parts, which are decoded side by side."""
    return max(1, min(size // MIN_PART, <Py_ssize_t>MAX_PARTS))


cdef inline Py_ssize_t part_end(Py_ssize_t size, int part) noexcept:
    return size if size < 2 * MIN_PART else size * (part + 1) // part_count(size)


cdef inline bint is_copy(uint32_t token) noexcept:
    return token - <uint32_t>FIRST_COPY < <uint32_t>(FIRST_LEARNT - FIRST_COPY)


cdef inline int copy_size(int token) noexcept:
    """4 to 27, and then 32, 48, 64, 96 and so on up to 384."""
    cdef int i = token - FIRST_COPY
    return MIN_COPY + i if i < 24 else (2 + (i & 1)) << (i // 2 - 8)


cdef inline int distance_bits(Py_ssize_t done) noexcept:
    """The width of a copy's distance, after `done` bytes of its value."""
    return 64 - leading_zeros(done | 1)
