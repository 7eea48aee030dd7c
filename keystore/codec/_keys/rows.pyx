"""Lay a `context` snapshot out for coding: for each state, a *row* of partial sums and next states.

A row is cut into cache lines of 15 columns (see rows.h). Encoding a byte reads one line. Decoding
first finds the line, in a small table of the lines' last sums.

Invariant: in every row the partial sums rise strictly from 0 to TOTAL, and every next state exists.
The encoder and the decoder rely on it, and check no more of a row.
"""

from libc.string cimport memcpy

cimport cython

from keystore.codec._keys.shape cimport COLUMN_ROOM
from keystore.codec._keys.smoothing cimport Smoother

cdef extern from "keystore/codec/_keys/pages.h":
    void* allocate_rows(size_t size)
    void free_rows(void* rows, size_t size)

cdef enum:
    NO_COLUMN = 65535  # the weight of the columns that fill up the last line: their width is 0


cdef inline size_t whole_lines(size_t size) noexcept:
    return (size + 63) & ~63


cdef size_t rows_size(Shape shape) noexcept:
    """The bytes that a snapshot's table needs."""
    cdef size_t lines = shape.states * ((shape.columns + PER_LINE - 1) // PER_LINE)
    return (
        whole_lines(2 * lines) + whole_lines(shape.states * sizeof(Favourite))
        + lines * sizeof(Line)
    )


@cython.final
cdef class Rows:
    def __cinit__(self, Shape shape not None, Smoother smoother not None):
        cdef Table* t = &self.table
        cdef int state, column, top, parent = -1
        t.states, t.start = shape.states, shape.start
        t.groups = (shape.columns + PER_LINE - 1) // PER_LINE
        # The small tables are read most, so they come first, where a huge page is likeliest.
        # A search reads 16 group ends, and so runs on into the favourites or the lines.
        cdef size_t ends = whole_lines(2 * t.states * t.groups)
        cdef size_t favourites = whole_lines(t.states * sizeof(Favourite))
        self.size = rows_size(shape)
        self.allocated = allocate_rows(self.size)
        if self.allocated == NULL:
            raise MemoryError
        t.group_ends = <uint16_t*>self.allocated
        t.favourites = <Favourite*>(<char*>self.allocated + ends)
        t.lines = <Line*>(<char*>self.allocated + ends + favourites)

        self.column_of, self.first_byte = shape.column_of, shape.first_byte
        t.symbols[0] = END
        for column in range(1, shape.columns):
            t.symbols[column] = (
                shape.first_byte[column]
                if shape.first_byte[column + 1] == shape.first_byte[column] + 1
                else END + column
            )

        cdef uint16_t weights[COLUMN_ROOM]
        cdef uint16_t following[COLUMN_ROOM]
        cdef uint16_t parent_weights[COLUMN_ROOM]
        cdef uint16_t parent_following[COLUMN_ROOM]
        smoother.spread_evenly(parent_weights)
        for column in range(COLUMN_ROOM):
            weights[column], following[column] = NO_COLUMN, 0
        for state in range(shape.states):
            if state and shape.contexts[state].parent != parent:
                parent = shape.contexts[state].parent
                self._read(parent, parent_weights, parent_following)
            shape.link(state, parent_following, following)
            top = smoother.weigh(state, parent_weights, weights)
            self._write(state, weights, following, top)

    def __dealloc__(self):
        free_rows(self.allocated, self.size)

    cdef void _read(self, int state, uint16_t* weights, uint16_t* following) noexcept:
        cdef Line line
        cdef uint32_t group, place
        for group in range(self.table.groups):
            line = self.table.lines[group * self.table.states + state]
            memcpy(following + PER_LINE * group, line.next, sizeof(line.next))
            for place in range(<uint32_t>PER_LINE):
                weights[PER_LINE * group + place] = line.sums[place + 1] - line.sums[place] - 1

    cdef void _write(
        self, int state, const uint16_t* weights, const uint16_t* following, int top
    ) noexcept:
        cdef Table* t = &self.table
        cdef Line* line
        cdef uint32_t group, place
        cdef uint16_t below = 0
        for group in range(t.groups):
            line = t.lines + group * t.states + state
            memcpy(line.next, following + PER_LINE * group, sizeof(line.next))
            for place in range(<uint32_t>PER_LINE):
                line.sums[place] = below
                below += weights[PER_LINE * <size_t>group + place] + 1
            line.symbols_at = 2 * PER_LINE * group
            line.sums[PER_LINE] = t.group_ends[state * t.groups + group] = below
        group, place = top // PER_LINE, top % PER_LINE
        cdef uint16_t symbol = t.symbols[top]
        t.favourites[state] = Favourite(
            t.lines[group * t.states + state].sums[place],
            weights[top] + 1 if symbol < END else 0,
            following[top],
            symbol,
        )
