from libc.stdint cimport uint8_t, uint16_t, uint32_t

cimport cython

from keystore.codec._keys.shape cimport Shape

cdef extern from "keystore/codec/_keys/rows.h" nogil:
    enum:
        PER_LINE
        END

    ctypedef struct Line:
        uint16_t sums[16]
        uint16_t next[15]
        uint16_t symbols_at

    ctypedef struct Favourite:
        uint16_t start, share, next, byte

    ctypedef struct Table:
        Line* lines
        uint16_t* group_ends
        Favourite* favourites
        uint32_t states, groups, start
        uint16_t symbols[255]

    int has_avx2()

cdef enum:
    # A code of n bytes stands for at most max(UNPADDED, EXPANSION * n) bytes of key.
    UNPADDED = 65536
    EXPANSION = 256


cdef size_t rows_size(Shape shape) noexcept


@cython.final
cdef class Rows:
    cdef Table table
    cdef void* allocated
    cdef size_t size  # of the table, in bytes
    cdef uint16_t column_of[256]
    cdef uint16_t first_byte[256]  # of each column, and then 256

    cdef void _read(self, int state, uint16_t* weights, uint16_t* following) noexcept
    cdef void _write(
        self, int state, const uint16_t* weights, const uint16_t* following, int top
    ) noexcept
