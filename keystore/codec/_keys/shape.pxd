from libc.stdint cimport uint8_t, uint16_t

cimport cython

from keystore._support.buffer cimport Buffer

cdef enum:
    MAX_COLUMNS = 255
    COLUMN_ROOM = 256  # the length of an array that has a number for each column


cdef struct Context:
    uint16_t parent  # the same context without its oldest column
    uint16_t label  # that oldest column
    uint16_t depth
    uint16_t first_child
    uint16_t children


@cython.final
cdef class Shape:
    cdef readonly int columns, states
    cdef int phases, start
    cdef uint16_t column_of[256]
    cdef uint16_t first_byte[MAX_COLUMNS + 1]
    cdef Context* contexts
    cdef uint16_t* phase_after  # for each phase and then each column
    cdef Buffer _memory

    cdef int _read_columns(self, const uint8_t** at, const uint8_t* end) except -1
    cdef int _read_contexts(self, const uint8_t** at, const uint8_t* end) except -1
    cdef int _child(self, int state, int label) noexcept
    cdef int follow(self, int state, int column) noexcept
    cdef void link(self, int state, const uint16_t* inherited, uint16_t* following) noexcept
