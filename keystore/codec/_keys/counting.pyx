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

from keystore._support.steps import STEP

cdef enum:
    STATES_AT_ONCE = 512


def count_levels(Shape shape not None, list keys not None):
    """The levels of a snapshot with this shape, trained on `keys`, in steps."""
    cdef list trees = []
    cdef uint64_t counts[COLUMN_ROOM]
    cdef uint64_t above[COLUMN_ROOM]
    cdef Buffer out = Buffer()
    cdef int state, column, parent = -1
    yield from tally(shape, keys, trees)
    # A parent's counts matter only for columns that a child has seldom or never seen. So it counts
    # in how many of its children a column occurred, and not how often (Kneser and Ney's idea).
    for state in range(shape.states - 1, 0, -1):
        (<SplayTree>trees[state]).read_counts(counts, shape.columns)
        for column in range(shape.columns):
            if counts[column]:
                (<SplayTree>trees[shape.contexts[state].parent]).add(column, 1)
        if work := work_up_to(shape, state):
            yield work
    for state in range(shape.states):
        if state and shape.contexts[state].parent != parent:
            parent = shape.contexts[state].parent
            (<SplayTree>trees[parent]).read_counts(above, shape.columns)
        (<SplayTree>trees[state]).read_counts(counts, shape.columns)
        for column in range(shape.columns):
            if not state or above[column]:
                room(out, 1)[0] = nearest_level(counts[column])
                out.size += 1
        if work := work_up_to(shape, state):
            yield work
    return bytes_of(contents(out))


cdef inline int work_up_to(Shape shape, int state) noexcept:
    """The work of a pass over the group of states that ends with this one, or 0 within a group."""
    if (state + 1) % STATES_AT_ONCE and state + 1 < shape.states:
        return 0
    return (state % STATES_AT_ONCE + 1) * (100 + 2 * shape.columns)


def tally(Shape shape not None, list keys not None, list trees not None):
    """Make a tree for each state, with the symbols of the keys that occur in that state."""
    cdef size_t columns = shape.columns, cells = shape.states * columns, state, column, row
    cdef Buffer memory = Buffer()
    cdef uint16_t* following = <uint16_t*>room(memory, 4 * cells)
    cdef uint16_t* tallies = following + cells
    cdef Py_ssize_t work = 0, step = STEP
    for state in range(<size_t>shape.states):
        trees.append(SplayTree())
        row = state * columns
        memset(tallies + row, 0, 2 * columns)
        shape.link(state, following + shape.contexts[state].parent * columns, following + row)
        if work_up_to(shape, state):
            yield 2 * work_up_to(shape, state)
    for key in keys:
        tally_key(shape, span_of(<bytes?>key), following, tallies, trees)
        work += 20 + 6 * len(<bytes>key)
        if work >= step:
            yield work
            work = 0
    yield work
    for state in range(<size_t>shape.states):
        row = state * columns
        for column in range(columns):
            if tallies[row + column]:
                (<SplayTree>trees[state]).add(column, tallies[row + column])
        if work_up_to(shape, state):
            yield work_up_to(shape, state)


cdef int tally_key(
    Shape shape, Span key, const uint16_t* following, uint16_t* tallies, list trees
) except -1:
    cdef size_t state = shape.start, columns = shape.columns, column, cell
    cdef Py_ssize_t i
    for i in range(key.size + 1):
        column = shape.column_of[key.data[i]] if i < key.size else 0
        cell = state * columns + column
        tallies[cell] += 1
        if tallies[cell] == 0:  # it has wrapped around
            (<SplayTree>trees[state]).add(column, 1 << 16)
        state = following[cell]
    return 0
