"""Choose the contexts that pay for their place in a snapshot.

The sample becomes one text of columns, with a 0 between keys that stands both for end-of-key and
for start-of-key. Its positions are split by phase, then by the column one back, two back and so
on, as in a radix sort. Each group is a context. Its gain is the bits that it saves over its parent,
with each symbol predicted from the context's other symbols (leave-one-out), so that a context
whose symbols are random gains nothing.

Floating point only ranks contexts here. What is stored is their shape, and exact counts.
"""

from libc.math cimport log2f
from libc.stdint cimport uint16_t, uint32_t
from libc.string cimport memcpy, memset

cimport cython

from keystore._support.buffer cimport Buffer, append_varint, bytes_of, contents, room, span_of
from keystore.codec._keys.shape cimport MAX_COLUMNS

cdef enum:
    MAX_DEPTH = 12

cdef float DISCOUNT = 0.85
cdef float STATE_BYTES = 3.0, COUNT_BYTES = 0.8  # what a state and a count add to a stored snapshot


def byte_counts(list keys not None):
    cdef Py_ssize_t counts[256]
    cdef Py_ssize_t i
    memset(counts, 0, sizeof(counts))
    for key in keys:
        span = span_of(<bytes?>key)
        for i in range(span.size):
            counts[span.data[i]] += 1
    return counts


@cython.final
cdef class Selection:
    """The contexts of a sample under one system of phases, ranked.

    `widths` is the number of bytes in each column from 1 on, `transitions[phase][column - 1]` the
    next phase, and `price` the bits that the sample must save for each byte of snapshot.
    """

    cdef readonly double bits  # the sample's estimated size, its snapshot's price included
    cdef list widths, transitions, ranked
    cdef int columns
    cdef float price
    cdef Buffer memory
    cdef uint16_t* text
    cdef uint16_t* phase
    cdef uint32_t* positions
    cdef uint32_t* spare

    def __cinit__(self, list keys, list widths, list transitions, float price):
        cdef Py_ssize_t size = 1 + len(keys) + sum(map(len, keys)), i, at = 1
        cdef uint16_t column_of[256]
        cdef int phases = len(transitions), phase, column
        self.widths, self.transitions, self.price = widths, transitions, price
        self.columns = len(widths) + 1
        self.ranked = []
        self.memory = Buffer()
        self.positions = <uint32_t*>room(
            self.memory, 12 * size + 4 * (phases + 1) + 2 * phases * self.columns
        )
        self.spare = self.positions + size
        cdef uint32_t* ends = self.spare + size
        self.text = <uint16_t*>(ends + phases + 1)
        self.phase = self.text + size
        cdef uint16_t* following = self.phase + size

        column_of = [column for column, width in enumerate(widths, 1) for _ in range(width)]
        for phase in range(phases):
            row = transitions[phase]
            for column in range(1, self.columns):
                following[phase * self.columns + column] = row[column - 1]
        self.text[0] = 0
        for key in keys:
            span = span_of(<bytes?>key)
            phase = 0
            for i in range(span.size + 1):
                column = column_of[span.data[i]] if i < span.size else 0
                self.text[at], self.phase[at] = column, phase
                phase = following[phase * self.columns + column]
                at += 1

        memset(ends, 0, 4 * (phases + 1))
        for i in range(1, size):
            ends[self.phase[i] + 1] += 1
        for phase in range(phases):
            ends[phase + 1] += ends[phase]
        for i in range(1, size):
            self.positions[ends[self.phase[i]]] = i
            ends[self.phase[i]] += 1
        cdef float uniform[MAX_COLUMNS]
        for column in range(self.columns):
            uniform[column] = 1.0 / self.columns
        self.bits = (size - 1) * log2f(self.columns)
        for phase in range(phases):
            self._visit(ends[phase - 1] if phase else 0, ends[phase], 0, uniform)
        self.ranked.sort(reverse=True)

    cdef int _visit(self, uint32_t low, uint32_t high, int depth, const float* above) except -1:
        """Rank the context of positions[low:high], then its children.

        `above` has each column's chance in the parent context.
        """
        cdef uint32_t counts[MAX_COLUMNS + 1]
        cdef float chance[MAX_COLUMNS]
        cdef uint32_t i, size = high - low
        cdef int column, seen = 0
        cdef float gain = 0, left = 0, own  # `left` is the bits that these symbols still cost
        if size < 2:
            return 0
        memset(counts, 0, 4 * self.columns)
        for i in range(low, high):
            counts[self.text[self.positions[i]]] += 1
        for column in range(self.columns):
            seen += counts[column] > 0
        for column in range(self.columns):
            if counts[column]:
                own = counts[column] - 1 - DISCOUNT if counts[column] > 1 else 0
                own += DISCOUNT * (seen - (counts[column] == 1)) * above[column]
                chance[column] = own / (size - 1)
                gain += counts[column] * log2f(chance[column] / above[column])
                left -= counts[column] * log2f(chance[column])
        gain -= self.price * (STATE_BYTES + COUNT_BYTES * seen)
        if gain > 0 or depth == 0:
            self.bits -= gain
            self.ranked.append((gain, -depth, self.positions[low]))
        if seen == 1 or depth == MAX_DEPTH or left < 2 * self.price * STATE_BYTES + 8:
            return 0
        if depth and self.text[self.positions[low] - depth] == 0:
            return 0  # nothing lies before start-of-key

        cdef const uint16_t* older = self.text - (depth + 1)
        memset(counts, 0, 4 * (self.columns + 1))
        for i in range(low, high):
            counts[older[self.positions[i]] + 1] += 1
        counts[0] = low
        for column in range(self.columns):
            counts[column + 1] += counts[column]
        memcpy(self.spare + low, self.positions + low, 4 * size)
        for i in range(low, high):
            column = older[self.spare[i]]
            self.positions[counts[column]] = self.spare[i]
            counts[column] += 1
        for column in range(self.columns):
            if counts[column] - low >= 3:
                self._visit(low, counts[column], depth + 1, chance)
            low = counts[column]
        return 0

    def shape(self, int states):
        """The stored shape with the best contexts, and about `states` states at most."""
        cdef list children = [{} for _ in self.transitions]  # of each state: label -> state
        cdef int depth, back, state
        cdef uint32_t position
        for _, shallowness, position in self.ranked:
            if len(children) >= states:
                break
            # A step adds one column to a context. So for a key to reach "abc", "ab" and "a" must be
            # states too.
            for depth in range(-shallowness, 0, -1):
                known = len(children)
                state = self.phase[position]
                for back in range(1, depth + 1):
                    state = (<dict>children[state]).setdefault(
                        self.text[position - back], len(children)
                    )
                    if state == len(children):
                        children.append({})
                if known == len(children):
                    break
                position -= 1

        order = list(range(len(self.transitions)))
        sizes, labels = [], []
        for parent in order:
            sizes.append(len(children[parent]))
            previous = -1
            for label, child in sorted((<dict>children[parent]).items()):
                labels.append(label - previous - 1)
                previous = label
                order.append(child)
        cdef Buffer out = Buffer()
        head = [self.columns, *self.widths, len(children) + 1, len(self.transitions)]
        for numbers in (head, sizes, labels, *self.transitions):
            for number in numbers:
                append_varint(out, number)
        return bytes_of(contents(out))
