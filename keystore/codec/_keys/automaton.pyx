"""The snapshot of the `context` codec: an automaton with a row of partial sums for each state.

*Columns* are the alphabet. Column 0 is end-of-key, and each other one is a byte that training
saw, or a run of bytes that it did not. A *phase* says where in a key's form we are (see
_phases.py). A *state* is a phase and a context, the last few columns. States form a tree: state 0
is the base, its children are the phases with the empty context, and each further child looks one
column further back.

A snapshot is two byte strings, which docs/format.md spells out. The *shape* gives the columns,
the tree and the phases' transitions. The *levels* give each state's counts on a logarithmic scale,
for those columns that its parent counted. Rows are derived from them in integers alone: a state
discounts each count, and shares what that frees among all columns as its parent does.

Invariant: in every row the partial sums rise strictly from 0 to TOTAL and are padded with TOTAL,
and every next state exists. The range coder relies on it, and checks no more of a row.
"""

from libc.stdint cimport uint32_t, uint64_t
from libc.string cimport memcpy, memset

cimport cython

from keystore._support.buffer cimport Span, bytes_of, contents, room, span_of, take_varint
from keystore.codec._trees.splay cimport SplayTree

from keystore._errors import CorruptionError

cdef extern from "keystore/codec/_keys/rows.h":
    size_t rows_footprint(size_t size)
    void* allocate_rows(size_t size)
    void free_rows(void* rows, size_t size)

cdef enum:
    MAX_LINES = 1 << 16  # 4 MiB of rows
    LEVELS = 64

cdef uint64_t COUNT_AT[LEVELS]
cdef uint64_t DISCOUNT_AT[LEVELS]  # in sixteenths of a count

for _level in range(1, LEVELS):
    COUNT_AT[_level] = max(COUNT_AT[_level - 1] + 1, COUNT_AT[_level - 1] * 4 // 3)
    DISCOUNT_AT[_level] = (13, 19, 23)[min(_level, 3) - 1]


cdef int take(const uint8_t** at, const uint8_t* end, int low, int high) except -1:
    cdef Py_ssize_t number = take_varint(at, end)
    if not low <= number <= high:
        raise CorruptionError("key snapshot: a number is missing or out of range")
    return number


cdef uint8_t nearest_level(uint64_t count) noexcept:
    cdef int level = 0
    while level < LEVELS - 1 and 2 * count > COUNT_AT[level] + COUNT_AT[level + 1]:
        level += 1
    return level


cpdef int row_bytes(int columns) noexcept:
    return 2 * LINE * (2 + (columns - 1) // PER_LINE)


@cython.final
cdef class Automaton:
    def __cinit__(self, bytes shape not None, bytes levels):
        """Without `levels` there are transitions but no partial sums: enough for `count`.

        With them, rows name a next state by its row's first line, and not by its number.
        """
        cdef Span span = span_of(shape)
        cdef const uint8_t* at = span.data
        cdef const uint8_t* end = span.data + span.size
        cdef int column, byte = 0, width
        self.columns = take(&at, end, 2, MAX_COLUMNS)
        for column in range(1, self.columns):
            width = take(&at, end, 1, 256 - byte)
            self.first_byte[column] = byte
            for byte in range(byte, byte + width):
                self.column_of[byte] = column
            byte = self.first_byte[column] + width
        if byte != 256:
            raise CorruptionError("key snapshot: the columns do not cover all bytes")
        self.first_byte[self.columns] = 256

        for column in range(self.columns):
            self.slots[column] = LINE * (1 + column // PER_LINE) + column % PER_LINE
        self.stride = row_bytes(self.columns) // 2
        self.states = take(&at, end, 2, MAX_LINES * LINE // self.stride)
        self.phases = take(&at, end, 1, self.states - 1)
        self._read_contexts(&at, end)
        self.rows = <uint16_t*>allocate_rows(2 * self.states * self.stride)
        if self.rows == NULL:
            raise MemoryError
        self._link(at, end)
        if levels is not None:
            span = span_of(levels)
            self._weigh(span.data, span.data + span.size)

    def __dealloc__(self):
        free_rows(self.rows, 2 * self.states * self.stride)

    @property
    def memory(self):
        return rows_footprint(2 * self.states * self.stride) + self._contexts.capacity

    cdef int _read_contexts(self, const uint8_t** at, const uint8_t* end) except -1:
        """Read the tree, breadth first: each state's number of children, then all their labels."""
        cdef int state, child, label, known = self.phases + 1
        self._contexts = Buffer()
        cdef Context* contexts = <Context*>room(self._contexts, self.states * sizeof(Context))
        memset(contexts, 0, self.states * sizeof(Context))
        self.contexts = contexts
        for state in range(1, self.states):
            if state >= known:
                raise CorruptionError("key snapshot: a state has no parent")
            contexts[state].first_child = known
            contexts[state].children = take(at, end, 0, self.states - known)
            known += contexts[state].children
        for state in range(1, self.states):
            label = -1
            known = contexts[state].first_child
            for child in range(known, known + contexts[state].children):
                label += 1 + take(at, end, 0, self.columns - label - 2)
                contexts[child].parent = state
                contexts[child].label = label
                contexts[child].depth = contexts[state].depth + 1
        return 0

    cdef int _child(self, int state, int label) noexcept:
        """The child of `state` with this label, or else `state` itself."""
        cdef int low = self.contexts[state].first_child
        cdef int high = low + self.contexts[state].children, middle
        while low < high:
            middle = (low + high) >> 1
            if self.contexts[middle].label == label:
                return middle
            if self.contexts[middle].label < label:
                low = middle + 1
            else:
                high = middle
        return state

    cdef int _link(self, const uint8_t* at, const uint8_t* end) except -1:
        """Point each column of each state at the longest context that holds after it."""
        cdef int state, column, target
        cdef uint16_t* row
        cdef Context context
        memset(self.rows, 0, 2 * self.stride)
        for state in range(1, self.phases + 1):
            row = self.rows + state * self.stride
            memset(row, 0, 2 * self.stride)
            for column in range(1, self.columns):
                target = 1 + take(&at, end, 0, self.phases - 1)
                row[self.slots[column] + NEXT] = self._child(target, column)
        if at != end:
            raise CorruptionError("key snapshot: bytes follow the phases")
        for state in range(self.phases + 1, self.states):
            context = self.contexts[state]
            row = self.rows + state * self.stride
            memcpy(row, self.rows + context.parent * self.stride, 2 * self.stride)
            for column in range(1, self.columns):
                target = row[self.slots[column] + NEXT]
                if self.contexts[target].depth == context.depth:
                    row[self.slots[column] + NEXT] = self._child(target, context.label)
        self.start = self._child(1, 0)  # start-of-key is column 0 of the first phase
        return 0

    cdef int _weigh(self, const uint8_t* at, const uint8_t* end) except -1:
        """Derive every row's partial sums. A column's width is its weight plus 1."""
        cdef uint64_t budget = TOTAL - self.columns, total, freed
        cdef uint32_t share, spent
        cdef uint16_t inherited[MAX_COLUMNS]
        cdef uint16_t weights[MAX_COLUMNS]
        cdef Buffer counted = Buffer(), bounds = Buffer()  # the columns that each state counted
        cdef uint32_t* since = <uint32_t*>room(bounds, 4 * (self.states + 1))
        cdef uint16_t* support = <uint16_t*>room(counted, 2 * (self.columns + (end - at)))
        cdef uint16_t* row
        cdef int state, column, parent = -1, listed = self.columns, offered = self.columns
        cdef int i, top, offer = 0
        for column in range(self.columns):
            support[column] = column
            inherited[column] = budget // self.columns
        since[0] = listed
        for state in range(self.states):
            if state and self.contexts[state].parent != parent:
                parent = self.contexts[state].parent
                offer, offered = since[parent], since[parent + 1] - since[parent]
                row = self.rows + parent * self.stride
                for column in range(self.columns):
                    inherited[column] = row[self.slots[column] + 1] - row[self.slots[column]] - 1
            if offered > end - at:
                raise CorruptionError("key snapshot: the counts end early")
            total = freed = 0
            for i in range(offered):
                if at[i] >= LEVELS:
                    raise CorruptionError("key snapshot: a count is out of range")
                total += 16 * COUNT_AT[at[i]]
                freed += DISCOUNT_AT[at[i]]
            share = (freed << 16) // total if total else 1 << 16
            spent = top = 0
            for column in range(self.columns):
                weights[column] = (inherited[column] * share) >> 16
                spent += weights[column]
            for i in range(offered):
                if at[i]:
                    column = support[offer + i]
                    support[listed] = column
                    listed += 1
                    share = (16 * COUNT_AT[at[i]] - DISCOUNT_AT[at[i]]) * budget // total
                    weights[column] += share
                    spent += share
                    if weights[column] > weights[top]:
                        top = column
            weights[top] += budget - spent
            self._write_row(state, weights)
            since[state + 1] = listed
            at += offered
        if at != end:
            raise CorruptionError("key snapshot: bytes follow the counts")
        return 0

    cdef void _write_row(self, int state, const uint16_t* weights) noexcept:
        cdef uint16_t* row = self.rows + state * self.stride
        cdef uint16_t* line
        cdef int i, place, column = 0, lines = self.stride // LINE
        cdef uint32_t below = 0
        for i in range(16):
            row[i] = TOTAL
        for i in range(1, lines):
            line = row + i * LINE
            line[FIRST_COLUMN] = column
            if i > 1:
                row[i - 2] = below
            for place in range(PER_LINE):
                line[place] = below
                line[NEXT + place] *= lines
                if column < self.columns:
                    below += weights[column] + 1
                    column += 1
            line[PER_LINE] = below

    def count(self, list keys not None):
        """Feed keys to the model, one splay tree for each state, and return its levels.

        The automaton must have been made without levels.
        """
        cdef list trees = [SplayTree() for _ in range(self.states)]
        cdef uint64_t counts[MAX_COLUMNS]
        cdef uint64_t above[MAX_COLUMNS]
        cdef Buffer out = Buffer()
        cdef uint16_t* tally
        cdef Span span
        cdef Py_ssize_t i
        cdef int state, column, parent = -1
        # Symbols gather where the partial sums would be, and go to the trees in bulk.
        for key in keys:
            span = span_of(<bytes?>key)
            state = self.start
            for i in range(span.size + 1):
                column = self.column_of[span.data[i]] if i < span.size else 0
                tally = self.rows + state * self.stride + self.slots[column]
                tally[0] += 1
                if tally[0] == 0:
                    (<SplayTree>trees[state]).add(column, 1 << 16)
                state = tally[NEXT]
        for state in range(self.states):
            for column in range(self.columns):
                tally = self.rows + state * self.stride + self.slots[column]
                if tally[0]:
                    (<SplayTree>trees[state]).add(column, tally[0])
                    tally[0] = 0
        # A parent speaks where its children have nothing to say, so it counts in how many of
        # them a column occurred, and not how often (Kneser and Ney's idea).
        for state in range(self.states - 1, 0, -1):
            (<SplayTree>trees[state]).read_counts(counts, self.columns)
            for column in range(self.columns):
                if counts[column]:
                    (<SplayTree>trees[self.contexts[state].parent]).add(column, 1)
        for state in range(self.states):
            if state and self.contexts[state].parent != parent:
                parent = self.contexts[state].parent
                (<SplayTree>trees[parent]).read_counts(above, self.columns)
            (<SplayTree>trees[state]).read_counts(counts, self.columns)
            for column in range(self.columns):
                if not state or above[column]:
                    room(out, 1)[0] = nearest_level(counts[column])
                    out.size += 1
        return bytes_of(contents(out))
