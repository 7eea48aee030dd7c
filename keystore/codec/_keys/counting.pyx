"""Count a sample's symbols in each state of a shape, and give the counts their stored form.

Symbols are first tallied in an array. The tallies are then added in bulk to one splay tree for each
state, and read back as plain counts. No partial sum comes from these trees, and none outlives the
call.
"""

from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memset

from keystore._support.buffer cimport Buffer, Span, bytes_of, contents, room, span_of
from keystore.codec._keys.shape cimport COLUMN_ROOM, Shape
from keystore.codec._keys.smoothing cimport nearest_level
from keystore.codec._trees.splay cimport SplayTree


def count_levels(Shape shape not None, list keys not None):
    """The levels of a snapshot with this shape, trained on `keys`."""
    cdef list trees = [SplayTree() for _ in range(shape.states)]
    cdef uint64_t counts[COLUMN_ROOM]
    cdef uint64_t above[COLUMN_ROOM]
    cdef Buffer out = Buffer()
    cdef int state, column, parent = -1
    tally(shape, keys, trees)
    # A parent's counts matter only for columns that a child has seldom or never seen. So it counts
    # in how many of its children a column occurred, and not how often (Kneser and Ney's idea).
    for state in range(shape.states - 1, 0, -1):
        (<SplayTree>trees[state]).read_counts(counts, shape.columns)
        for column in range(shape.columns):
            if counts[column]:
                (<SplayTree>trees[shape.contexts[state].parent]).add(column, 1)
    for state in range(shape.states):
        if state and shape.contexts[state].parent != parent:
            parent = shape.contexts[state].parent
            (<SplayTree>trees[parent]).read_counts(above, shape.columns)
        (<SplayTree>trees[state]).read_counts(counts, shape.columns)
        for column in range(shape.columns):
            if not state or above[column]:
                room(out, 1)[0] = nearest_level(counts[column])
                out.size += 1
    return bytes_of(contents(out))


cdef int tally(Shape shape, list keys, list trees) except -1:
    """Add each symbol of the keys to the tree of the state in which it occurs."""
    cdef size_t columns = shape.columns, cells = shape.states * columns, state, column, cell
    cdef Buffer memory = Buffer()
    cdef uint16_t* following = <uint16_t*>room(memory, 4 * cells)
    cdef uint16_t* tallies = following + cells
    cdef Span span
    cdef Py_ssize_t i
    memset(tallies, 0, 2 * cells)
    for state in range(<size_t>shape.states):
        shape.link(
            state, following + shape.contexts[state].parent * columns, following + state * columns
        )
    state = shape.start
    for key in keys:
        span = span_of(<bytes?>key)
        for i in range(span.size + 1):
            column = shape.column_of[span.data[i]] if i < span.size else 0
            cell = state * columns + column
            tallies[cell] += 1
            if tallies[cell] == 0:  # it has wrapped around
                (<SplayTree>trees[state]).add(column, 1 << 16)
            state = following[cell]
    for cell in range(cells):
        if tallies[cell]:
            (<SplayTree>trees[cell // columns]).add(cell % columns, tallies[cell])
    return 0
