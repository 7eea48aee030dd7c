"""The shape of a `context` snapshot: its alphabet, its states, and which state follows which.

*Columns* are the alphabet. Column 0 is end-of-key, and each other one is a byte that training
saw, or a run of bytes that it did not. A *phase* says where in a key's form we are (see
phases.py). A *state* is a phase and a context, the last few columns. States form a tree: state 0
is the base, its children are the phases with the empty context, and each further child looks one
column further back. They are numbered breadth first, so a parent comes before its children.

docs/format.md spells out the stored bytes.
"""

from libc.string cimport memcpy, memset

cimport cython

from keystore._support.buffer cimport Span, room, span_of, take_varint

from keystore._errors import CorruptionError

cdef enum:
    MAX_BYTES = 4 << 20  # of all states together, at `state_bytes` each


cpdef int state_bytes(int columns) noexcept:
    """What a state is reckoned to take in memory. The format limits their number by this."""
    return 64 * (2 + (columns - 1) // 15)


cdef inline int take(const uint8_t** at, const uint8_t* end, int low, int high) except -1:
    cdef Py_ssize_t number = take_varint(at, end)
    if not low <= number <= high:
        raise CorruptionError("key snapshot: a number is missing or out of range")
    return number


@cython.final
cdef class Shape:
    def __cinit__(self, bytes stored not None):
        cdef Span span = span_of(stored)
        cdef const uint8_t* at = span.data
        cdef const uint8_t* end = span.data + span.size
        cdef int phase, column
        self._read_columns(&at, end)
        self.states = take(&at, end, 2, MAX_BYTES // state_bytes(self.columns))
        self.phases = take(&at, end, 1, self.states - 1)
        self._memory = Buffer()
        self.contexts = <Context*>room(
            self._memory, self.states * sizeof(Context) + 2 * self.phases * self.columns
        )
        self.phase_after = <uint16_t*>(self.contexts + self.states)
        self._read_contexts(&at, end)
        for phase in range(self.phases):
            for column in range(1, self.columns):
                self.phase_after[phase * self.columns + column] = take(&at, end, 0, self.phases - 1)
        if at != end:
            raise CorruptionError("key snapshot: bytes follow the phases")
        self.start = self._child(1, 0)  # start-of-key is column 0 of the first phase

    cdef int _read_columns(self, const uint8_t** at, const uint8_t* end) except -1:
        cdef int column, byte = 0, width
        self.columns = take(at, end, 2, MAX_COLUMNS)
        for column in range(1, self.columns):
            width = take(at, end, 1, 256 - byte)
            self.first_byte[column] = byte
            for byte in range(byte, byte + width):
                self.column_of[byte] = column
            byte = self.first_byte[column] + width
        if byte != 256:
            raise CorruptionError("key snapshot: the columns do not cover all bytes")
        self.first_byte[self.columns] = 256
        return 0

    cdef int _read_contexts(self, const uint8_t** at, const uint8_t* end) except -1:
        """Read the tree, breadth first: each state's number of children, then all their labels."""
        cdef int state, child, label, known = self.phases + 1
        cdef Context* contexts = self.contexts
        memset(contexts, 0, self.states * sizeof(Context))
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
        cdef int child = self.contexts[state].first_child
        cdef int left = self.contexts[state].children, half
        if not left:
            return state
        while left > 1:
            half = left >> 1
            child += half * (self.contexts[child + half].label <= label)
            left -= half
        return child if self.contexts[child].label == label else state

    cdef int follow(self, int state, int column) noexcept:
        """What `link` writes for one column that is not end-of-key."""
        if state <= self.phases:
            return self._child(1 + self.phase_after[(state - 1) * self.columns + column], column)
        cdef Context context = self.contexts[state]
        cdef int inherited = self.follow(context.parent, column)
        if self.contexts[inherited].depth == context.depth:
            return self._child(inherited, context.label)
        return inherited

    cdef void link(self, int state, const uint16_t* inherited, uint16_t* following) noexcept:
        """Write the state that follows each column: the longest context that then holds.

        `inherited` is what this wrote for the state's parent. End-of-key leads to the start.
        """
        cdef Context context = self.contexts[state]
        cdef int column
        if state == 0:
            memset(following, 0, 2 * self.columns)
        elif state <= self.phases:
            for column in range(1, self.columns):
                following[column] = self._child(
                    1 + self.phase_after[(state - 1) * self.columns + column], column
                )
        else:
            memcpy(following, inherited, 2 * self.columns)
            for column in range(1, self.columns):
                if self.contexts[inherited[column]].depth == context.depth:
                    following[column] = self._child(inherited[column], context.label)
        following[0] = self.start
