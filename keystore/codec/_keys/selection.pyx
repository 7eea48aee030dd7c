"""Choose the contexts that pay for their place in a snapshot.

The sample becomes one text of columns, with a 0 between keys that stands both for end-of-key and
for start-of-key. Its positions are split by phase, then by the column one back, two back and so
on, as in a radix sort. Each group is a context. Its gain is the bits that it saves over its parent,
with each symbol predicted from the context's other symbols (leave-one-out), so that a context
whose symbols are random gains nothing.

The search keeps its own stack, so that it can stop after any piece of work and go on later.

Floating point only ranks contexts here. What is stored is their shape, and exact counts.
"""

from libc.math cimport log2f
from libc.stdint cimport uint8_t, uint16_t, uint32_t
from libc.string cimport memset

cimport cython

from keystore._support.buffer cimport (
    Buffer, Span, append_varint, bytes_of, contents, room, span_of,
)
from keystore.codec._keys.shape cimport COLUMN_ROOM

from keystore._support.steps import STEP

cdef enum:
    MAX_DEPTH = 12
    PIECE = 1 << 15  # positions that one pass takes without a look at the work done
    STATES_AT_ONCE = 1024

cdef enum:  # the work, as steps.py counts it
    KEY_WORK = 20
    POSITION_WORK = 2  # for each pass over a position
    CONTEXT_WORK = 250
    STATE_WORK = 400

cdef enum Stage:
    COUNTING
    SPLITTING
    DESCENDING

cdef float DISCOUNT = 0.85
cdef float STATE_BYTES = 3.0, COUNT_BYTES = 0.8  # what a state and a count add to a stored snapshot


cdef struct Visit:  # of the context that has positions[low:high]
    Stage stage
    uint32_t low, high
    uint32_t done  # the next position of this stage, or while descending the next column
    uint32_t counts[COLUMN_ROOM]  # of the columns that follow the context
    uint32_t ends[COLUMN_ROOM + 1]  # of its children's positions, once they are split
    float chance[COLUMN_ROOM]


cdef struct Candidate:
    float gain
    int depth
    uint32_t position  # one at which the context holds


cdef inline bint is_better(Candidate a, Candidate b) noexcept nogil:
    if a.gain != b.gain:
        return a.gain > b.gain
    return a.depth < b.depth if a.depth != b.depth else a.position > b.position


def byte_counts(list keys not None):
    """How often each byte occurs, in steps."""
    cdef Py_ssize_t counts[256]
    cdef Py_ssize_t i, work = 0, step = STEP
    cdef Span span
    memset(counts, 0, sizeof(counts))
    for key in keys:
        span = span_of(<bytes?>key)
        for i in range(span.size):
            counts[span.data[i]] += 1
        work += KEY_WORK + span.size
        if work >= step:
            yield work
            work = 0
    yield work
    return counts


@cython.final
cdef class Selection:
    """The contexts of a sample under one system of phases. `rank` comes before all else.

    `widths` is the number of bytes in each column from 1 on, `transitions[phase][column - 1]` the
    next phase, and `price` the bits that the sample must save for each byte of snapshot.
    """

    cdef readonly double bits  # the sample's estimated size, its snapshot's price included
    cdef list widths, transitions
    cdef int columns, phases
    cdef float price
    cdef Buffer memory
    cdef uint8_t* text
    cdef uint16_t* phase
    cdef uint32_t* positions
    cdef uint32_t* spare
    cdef uint32_t* phase_ends  # of each phase's positions

    cdef Visit visits[MAX_DEPTH + 1]  # the stack, by depth
    cdef int depth, phases_begun
    cdef float uniform[COLUMN_ROOM]

    # A heap of the candidates. Those that have left it lie behind it, the best one last.
    cdef Buffer candidates
    cdef Py_ssize_t found, in_heap

    def __cinit__(self, list widths, list transitions, float price):
        self.widths, self.transitions, self.price = widths, transitions, price
        self.columns, self.phases = len(widths) + 1, len(transitions)
        self.memory, self.candidates, self.depth = Buffer(), Buffer(), -1
        for column in range(self.columns):
            self.uniform[column] = 1.0 / self.columns

    def rank(self, list keys not None):
        """Find each context's gain, in steps."""
        cdef Py_ssize_t size = 1 + len(keys) + sum(map(len, keys)), work, step = STEP
        cdef uint32_t low = 1, high
        yield from self._write_text(keys, size)
        while low < size:
            high = min(low + 4 * PIECE, size)
            with nogil:
                self._split_by_phase(low, high)
            yield 2 * POSITION_WORK * (high - low)
            low = high
        self.bits = (size - 1) * log2f(self.columns)
        while self.depth >= 0 or self.phases_begun < self.phases:
            room(self.candidates, (2 * step // CONTEXT_WORK + 1) * sizeof(Candidate))
            with nogil:
                work = self._search(2 * step)
            self.candidates.size = self.found * sizeof(Candidate)
            yield work
        self.in_heap = self.found

    def _write_text(self, list keys, Py_ssize_t size):
        """Write each position's column and phase, and note where each phase's positions start."""
        cdef Py_ssize_t at = 1, work = 0, step = STEP, cells = self.phases * self.columns
        cdef uint8_t column_of[256]
        cdef int phase, column
        self.positions = <uint32_t*>room(
            self.memory, 11 * size + 4 * (self.phases + 1) + 2 * cells + MAX_DEPTH + 1
        )
        self.spare = self.positions + size
        self.phase_ends = self.spare + size
        self.phase = <uint16_t*>(self.phase_ends + self.phases + 1)
        cdef uint16_t* following = self.phase + size
        self.text = <uint8_t*>(following + cells) + MAX_DEPTH + 1  # a count may look back so far
        memset(self.text - MAX_DEPTH - 1, 0, MAX_DEPTH + 2)
        memset(self.phase_ends, 0, 4 * (self.phases + 1))

        column_of = [number for number, width in enumerate(self.widths, 1) for _ in range(width)]
        for phase in range(self.phases):
            row = self.transitions[phase]
            for column in range(1, self.columns):
                following[phase * self.columns + column] = row[column - 1]
        for key in keys:
            self._write_key(span_of(<bytes?>key), at, column_of, following)
            at += len(<bytes>key) + 1
            work += KEY_WORK + 2 * POSITION_WORK * len(<bytes>key)
            if work >= step:
                yield work
                work = 0
        for phase in range(self.phases):
            self.phase_ends[phase + 1] += self.phase_ends[phase]
        yield work + 20 * (cells + 256)

    cdef void _write_key(
        self, Span key, Py_ssize_t at, const uint8_t* column_of, const uint16_t* following
    ) noexcept:
        cdef uint8_t* text = self.text + at
        cdef uint16_t* phases = self.phase + at
        cdef uint32_t* counts = self.phase_ends + 1
        cdef size_t phase = 0, column, columns = self.columns
        cdef Py_ssize_t i
        for i in range(key.size + 1):
            column = column_of[key.data[i]] if i < key.size else 0
            text[i], phases[i] = column, phase
            counts[phase] += 1
            phase = following[phase * columns + column]

    cdef void _split_by_phase(self, uint32_t low, uint32_t high) noexcept nogil:
        cdef uint32_t i
        for i in range(low, high):
            self.positions[self.phase_ends[self.phase[i]]] = i
            self.phase_ends[self.phase[i]] += 1

    cdef Py_ssize_t _search(self, Py_ssize_t most) noexcept nogil:
        """Visit contexts, parents first, until all are ranked or so much work is done."""
        cdef Py_ssize_t work = 0
        cdef Visit* visit
        cdef uint32_t start
        while work < most:
            if self.depth < 0:
                if self.phases_begun == self.phases:
                    break
                start = self.phase_ends[self.phases_begun - 1] if self.phases_begun else 0
                if self.phase_ends[self.phases_begun] - start >= 2:
                    self._enter(start, self.phase_ends[self.phases_begun])
                self.phases_begun += 1
                continue
            visit = &self.visits[self.depth]
            if visit.stage == DESCENDING:
                self._descend(visit)
                continue
            start = visit.done
            visit.done = min(start + PIECE, visit.high)
            work += POSITION_WORK * (visit.done - start)
            if visit.stage == SPLITTING:
                self._split(visit, start)
            else:
                self._count(visit, start)
                if visit.done == visit.high:
                    work += CONTEXT_WORK
                    self._judge(visit)
        return work

    cdef void _enter(self, uint32_t low, uint32_t high) noexcept nogil:
        self.depth += 1
        cdef Visit* visit = &self.visits[self.depth]
        visit.stage, visit.low, visit.high, visit.done = COUNTING, low, high, low
        memset(visit.counts, 0, 4 * self.columns)
        memset(visit.ends, 0, 4 * (self.columns + 1))

    cdef void _count(self, Visit* visit, uint32_t start) noexcept nogil:
        cdef const uint8_t* text = self.text
        cdef const uint8_t* older = text - (self.depth + 1)
        cdef uint32_t i, position
        for i in range(start, visit.done):
            position = self.spare[i] = self.positions[i]
            visit.counts[text[position]] += 1
            visit.ends[older[position] + 1] += 1

    cdef void _judge(self, Visit* visit) noexcept nogil:
        """Rank a context whose symbols are counted, and decide whether to look at its children."""
        cdef int depth = self.depth, column, seen = 0
        cdef const float* above = &(visit - 1).chance[0] if depth else &self.uniform[0]
        cdef uint32_t* counts = visit.counts
        cdef float* chance = visit.chance
        cdef float gain = 0, left = 0, own  # `left` is the bits that these symbols still cost
        for column in range(self.columns):
            seen += counts[column] > 0
        for column in range(self.columns):
            if counts[column]:
                own = counts[column] - 1 - DISCOUNT if counts[column] > 1 else 0
                own += DISCOUNT * (seen - (counts[column] == 1)) * above[column]
                chance[column] = own / (visit.high - visit.low - 1)
                gain += counts[column] * log2f(chance[column] / above[column])
                left -= counts[column] * log2f(chance[column])
        gain -= self.price * (STATE_BYTES + COUNT_BYTES * seen)
        if gain > 0 or depth == 0:
            self.bits -= gain
            self._add(Candidate(gain, depth, self.positions[visit.low]))
        if seen == 1 or depth == MAX_DEPTH or left < 2 * self.price * STATE_BYTES + 8:
            self.depth -= 1
        elif depth and self.text[self.positions[visit.low] - depth] == 0:
            self.depth -= 1  # nothing lies before start-of-key
        else:
            visit.stage, visit.done, visit.ends[0] = SPLITTING, visit.low, visit.low
            for column in range(self.columns):
                visit.ends[column + 1] += visit.ends[column]

    cdef void _split(self, Visit* visit, uint32_t start) noexcept nogil:
        cdef const uint8_t* older = self.text - (self.depth + 1)
        cdef uint32_t i, position
        for i in range(start, visit.done):
            position = self.spare[i]
            self.positions[visit.ends[older[position]]] = position
            visit.ends[older[position]] += 1
        if visit.done == visit.high:
            visit.stage, visit.done = DESCENDING, 0

    cdef void _descend(self, Visit* visit) noexcept nogil:
        """Enter the next child that has enough positions, or leave the context."""
        cdef uint32_t column, low
        for column in range(visit.done, <uint32_t>self.columns):
            low = visit.ends[column - 1] if column else visit.low
            if visit.ends[column] - low >= 3:
                visit.done = column + 1
                self._enter(low, visit.ends[column])
                return
        self.depth -= 1

    cdef void _add(self, Candidate candidate) noexcept nogil:
        cdef Candidate* heap = <Candidate*>self.candidates.data
        cdef Py_ssize_t i = self.found
        while i and is_better(candidate, heap[(i - 1) >> 1]):
            heap[i] = heap[(i - 1) >> 1]
            i = (i - 1) >> 1
        heap[i] = candidate
        self.found += 1

    cdef Candidate _best(self, Py_ssize_t rank) noexcept:
        """The candidate that so many are better than. Ranks must be asked for in order."""
        cdef Candidate* heap = <Candidate*>self.candidates.data
        cdef Candidate last
        cdef Py_ssize_t i = 0, child
        if self.found - rank == self.in_heap:
            self.in_heap -= 1
            last = heap[self.in_heap]
            heap[self.in_heap] = heap[0]
            while 2 * i + 1 < self.in_heap:
                child = 2 * i + 1
                child += child + 1 < self.in_heap and is_better(heap[child + 1], heap[child])
                if not is_better(heap[child], last):
                    break
                heap[i], i = heap[child], child
            heap[i] = last
        return heap[self.found - 1 - rank]

    def shape(self, int states):
        """The stored shape with the best contexts, and about `states` states at most, in steps."""
        cdef list children = [{} for _ in self.transitions]  # of each state: label -> state
        cdef int depth, back, state
        cdef Py_ssize_t rank
        cdef Candidate best
        for rank in range(self.found):
            if len(children) >= states:
                break
            best = self._best(rank)
            # A step adds one column to a context. So for a key to reach "abc", "ab" and "a" must be
            # states too.
            for depth in range(best.depth, 0, -1):
                known = len(children)
                state = self.phase[best.position]
                for back in range(1, depth + 1):
                    state = (<dict>children[state]).setdefault(
                        self.text[best.position - back], len(children)
                    )
                    if state == len(children):
                        children.append({})
                if known == len(children):
                    break
                best.position -= 1
            if rank % STATES_AT_ONCE == STATES_AT_ONCE - 1:
                yield STATES_AT_ONCE * STATE_WORK

        order = list(range(len(self.transitions)))
        sizes, labels = [], []
        for parent in order:
            sizes.append(len(children[parent]))
            previous = -1
            for label, child in sorted((<dict>children[parent]).items()):
                labels.append(label - previous - 1)
                previous = label
                order.append(child)
            if len(sizes) % STATES_AT_ONCE == 0:
                yield STATES_AT_ONCE * STATE_WORK
        cdef Buffer out = Buffer()
        head = [self.columns, *self.widths, len(children) + 1, len(self.transitions)]
        for numbers in (head, sizes, labels, *self.transitions):
            for number in numbers:
                append_varint(out, number)
        yield 2 * STATE_WORK * (len(sizes) % STATES_AT_ONCE) + 10 * out.size
        return bytes_of(contents(out))
