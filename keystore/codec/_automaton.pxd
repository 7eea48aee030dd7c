from libc.stdint cimport uint8_t, uint16_t

cimport cython

from keystore.codec._buffer cimport Buffer

cdef enum:
    MAX_COLUMNS = 257
    TOTAL = 65535  # what a row's widths sum to
    LINE = 32  # numbers in a cache line: the partial sums of 16 columns, then their next states
    NEXT = 16  # from a column's partial sum to its next state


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
    cdef uint16_t* rows
    cdef uint16_t* pivots
    cdef Context* contexts
    cdef Buffer _memory, _contexts

    cdef int _read_contexts(self, const uint8_t** at, const uint8_t* end) except -1
    cdef int _child(self, int state, int label) noexcept
    cdef int _link(self, const uint8_t* at, const uint8_t* end) except -1
    cdef int _weigh(self, const uint8_t* at, const uint8_t* end) except -1
    cdef void _write_row(self, int state, const uint16_t* weights) noexcept


cdef inline Py_ssize_t slot(Py_ssize_t column) noexcept:
    """Where a column's partial sum lies in its row."""
    return column + (column & ~15)
