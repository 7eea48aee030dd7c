from libc.stdint cimport uint8_t, uint16_t

cimport cython

from keystore._support.buffer cimport Buffer

# A row is a run of cache lines, each of 32 numbers. The first holds 16 *pivots*: the first partial
# sum of each line from the third on. Every other line serves 15 columns: their 16 partial sums, the
# 15 next states, and the first column's number. So a step reads two lines, or one when encoding.
cdef enum:
    MAX_COLUMNS = 255
    TOTAL = 65535  # what a row's widths sum to
    LINE = 32
    PER_LINE = 15
    NEXT = 16  # from a column's partial sum to its next state
    FIRST_COLUMN = 31


cdef struct Context:
    uint16_t parent  # the same context without its oldest column
    uint16_t label  # that oldest column
    uint16_t depth
    uint16_t first_child
    uint16_t children


@cython.final
cdef class Automaton:
    cdef readonly int columns, states
    cdef int phases, start, stride
    cdef uint16_t column_of[256]
    cdef uint16_t first_byte[MAX_COLUMNS + 1]
    cdef uint16_t slots[MAX_COLUMNS]  # where each column's partial sum lies in a row
    cdef uint16_t* rows
    cdef Context* contexts
    cdef Buffer _contexts

    cdef int _read_contexts(self, const uint8_t** at, const uint8_t* end) except -1
    cdef int _child(self, int state, int label) noexcept
    cdef int _link(self, const uint8_t* at, const uint8_t* end) except -1
    cdef int _weigh(self, const uint8_t* at, const uint8_t* end) except -1
    cdef void _write_row(self, int state, const uint16_t* weights) noexcept
