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
    LEVELS = 64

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
    """Reads the levels of one state after another."""

    def __cinit__(self, Shape shape not None, bytes levels not None):
        self._shape, self._levels, self._memory = shape, levels, Buffer()
        self._at = span_of(levels).data
        self._end = self._at + len(levels)
        self._since = <uint32_t*>room(
            self._memory, 4 * (shape.states + 1) + shape.columns + len(levels)
        )
        self._counted = <uint8_t*>(self._since + shape.states + 1)
        for column in range(shape.columns):  # those on offer to the base
            self._counted[column] = column
        self._since[0] = shape.columns

    cdef int weigh(self, int state, const uint16_t* inherited, uint16_t* weights) except -1:
        """Write the next state's weights, given its parent's. Return the heaviest counted column.

        A column's width is its weight plus 1, so that none is empty. The widths sum to TOTAL.
        """
        cdef int columns = self._shape.columns, parent = self._shape.contexts[state].parent
        cdef const uint8_t* levels = self._at
        cdef const uint8_t* offer = self._counted + (self._since[parent] if state else 0)
        cdef int offered = self._since[parent + 1] - self._since[parent] if state else columns
        cdef uint8_t* counted = self._counted + self._since[state]
        cdef uint8_t kept[256]  # the levels of the counted columns
        cdef uint64_t budget = TOTAL - columns, total = 0, freed = 0
        cdef uint16_t share, spent = 0
        cdef int i, column, count = 0, top = 0
        if offered > self._end - levels:
            raise CorruptionError("key snapshot: the counts end early")
        self._at += offered
        if state == self._shape.states - 1 and self._at != self._end:
            raise CorruptionError("key snapshot: bytes follow the counts")
        for i in range(offered):
            counted[count], kept[count] = offer[i], levels[i]
            count += levels[i] != 0
        self._since[state + 1] = self._since[state] + count
        for i in range(count):
            if kept[i] >= LEVELS:
                raise CorruptionError("key snapshot: a count is out of range")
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
