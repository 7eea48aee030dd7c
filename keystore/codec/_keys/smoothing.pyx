"""From a snapshot's stored counts to the widths of its intervals, by Kneser-Ney smoothing.

A count is stored as a *level*, its place on a logarithmic scale. A state has levels only for those
columns that its parent counted. It takes a discount from each count, and shares what that frees
among all columns in the proportions that its parent gives them. All this is done in integers, so
that every machine derives the same widths.
"""

cimport cython

from keystore._support.buffer cimport room, span_of

from keystore._errors import CorruptionError

cdef enum:
    LEVELS = 64  # a power of two

cdef uint64_t COUNT_AT[LEVELS]
cdef uint64_t DISCOUNT_AT[LEVELS]  # in sixteenths of a count

for _level in range(1, LEVELS):
    COUNT_AT[_level] = max(COUNT_AT[_level - 1] + 1, COUNT_AT[_level - 1] * 4 // 3)
    DISCOUNT_AT[_level] = (13, 19, 23)[min(_level, 3) - 1]


cdef uint8_t nearest_level(uint64_t count) noexcept:
    cdef int level = 0
    while level < LEVELS - 1 and 2 * count > COUNT_AT[level] + COUNT_AT[level + 1]:
        level += 1
    return level


@cython.final
cdef class Smoother:
    """Checks a snapshot's levels, and then gives the weights of any state."""

    def __cinit__(self, Shape shape not None, bytes levels not None):
        cdef const uint8_t* at = span_of(levels).data
        cdef const uint8_t* end = at + len(levels)
        cdef Py_ssize_t cells = shape.columns + len(levels) + 1
        self._columns, self._memory = shape.columns, Buffer()
        cdef uint32_t* since = <uint32_t*>room(self._memory, 4 * (shape.states + 1) + 2 * cells)
        cdef uint8_t* counted = <uint8_t*>(since + shape.states + 1)
        cdef uint8_t* kept = counted + cells
        cdef uint32_t first = 0, last = shape.columns, count = shape.columns, i
        cdef uint8_t level, all_levels = 0
        cdef int state, parent
        self._since, self._counted, self._kept = since, counted, kept
        for i in range(count):  # those on offer to the base
            counted[i] = i
        since[0] = count
        for state in range(shape.states):
            if state:
                parent = shape.contexts[state].parent
                first, last = since[parent], since[parent + 1]
            if last - first > end - at:
                raise CorruptionError("key snapshot: the counts end early")
            for i in range(first, last):
                level = at[i - first]
                counted[count], kept[count] = counted[i], level
                count += level != 0
                all_levels |= level
            at += last - first
            since[state + 1] = count
        if at != end:
            raise CorruptionError("key snapshot: bytes follow the counts")
        if all_levels >= LEVELS:
            raise CorruptionError("key snapshot: a count is out of range")

    cdef void spread_evenly(self, uint16_t* weights) noexcept:
        """Write the weights that the base inherits."""
        cdef int column
        for column in range(self._columns):
            weights[column] = (TOTAL - self._columns) // self._columns

    cdef int weigh(self, int state, const uint16_t* inherited, uint16_t* weights) noexcept:
        """Write a state's weights, given its parent's. Return the heaviest counted column.

        A column's width is its weight plus 1, so that none is empty. The widths sum to TOTAL.
        """
        cdef const uint8_t* counted = self._counted + self._since[state]
        cdef const uint8_t* kept = self._kept + self._since[state]
        cdef int count = self._since[state + 1] - self._since[state], columns = self._columns
        cdef uint64_t budget = TOTAL - columns, total = 0, freed = 0
        cdef uint16_t share, spent = 0
        cdef int i, column, top = 0
        for i in range(count):
            total += 16 * COUNT_AT[kept[i]]
            freed += DISCOUNT_AT[kept[i]]

        if count:
            share = (freed << 16) // total
            for column in range(columns):
                weights[column] = (<uint32_t>inherited[column] * share) >> 16
        else:
            for column in range(columns):
                weights[column] = inherited[column]
        for i in range(count):
            column = counted[i]
            weights[column] += (16 * COUNT_AT[kept[i]] - DISCOUNT_AT[kept[i]]) * budget // total
            top = column if weights[column] > weights[top] else top
        for column in range(columns):
            spent += weights[column]
        weights[top] += budget - spent
        return top
