"""The `context` codec's encoder. range_coder.pyx has the arithmetic.

A step costs little arithmetic, but it waits for its row, which the step before names. Three things
save steps or waiting. None of them can change a code.

- *Shortcuts.* What 16 bytes of key do to the interval depends only on those bytes, and on the
  state and the width before them. A cache holds the effect of chunks that keys often start with.
- *Hints.* A table remembers which state last followed each few bytes. With it, most of the rows
  that a key needs are asked of memory at once, before the first step.
- *Neighbours.* In a sorted batch, each key resumes where it stops agreeing with the one before.

The caches change as keys are encoded, so an encoder that threads share needs the GIL.
"""

from libc.string cimport memcpy, memset

cimport cython

from keystore._support.buffer cimport GOLDEN, load_be64, load_le64, prefetch, shared_prefix
from keystore.codec._keys.interval cimport (
    WHOLE, Interval, close, most_bytes, move_window, raise_low, set_width
)
from keystore.codec._keys.kernel cimport reserve
from keystore.codec._keys.rows cimport PER_LINE, Line

cdef extern from * nogil:
    bint unlikely(bint)

cdef enum:
    NEXT = 16  # from a column's partial sum to its next state, in a line
    MAX_MOVED = 4  # bytes: a shortcut's rise must fit in 64 bits
    ROWS_PER_SHORTCUT = 400  # bytes, which makes the shortcuts a tenth of the rows' size
    CACHED_ROWS = 256 << 10  # bytes of rows up to which hints do not pay
    HINT_BITS = 15
    HINT_CONTEXT = 3  # bytes of key that a hint goes by
    IDLE_KEYS = 64  # keys encoded before the caches are made, to spare a process that asks for few
    EAGER_KEYS = 4096  # keys that all teach the hints. After those, one in LEARN_EVERY does.
    LEARN_EVERY = 8
    TRAIL = 512  # the longest prefix at which a neighbour can resume


cdef struct Mark:  # where a key's encoding stood, before one of its bytes
    uint64_t low
    uint8_t* at
    uint32_t width, state


cdef inline const uint16_t* sums_of(const Alphabet* a, size_t state, size_t byte) noexcept nogil:
    return <const uint16_t*>(a.sums[byte] + sizeof(Line) * state)


cdef inline bint step(const Alphabet* a, Interval* v, size_t* state, size_t byte) noexcept nogil:
    """Narrow the interval by a byte. Return whether a carry went into the bytes before `v.at`."""
    cdef const uint16_t* sums = sums_of(a, state[0], byte)
    cdef uint64_t unit = v.width >> 16, start = sums[0], end = sums[1]
    state[0] = sums[NEXT]
    cdef bint carried = raise_low(v, unit * start)
    set_width(v, unit * (end - start))
    if unlikely(a.others[byte]):
        unit = <uint32_t>v.width // <uint32_t>(a.others[byte] + 1)
        carried |= raise_low(v, unit * a.rank[byte])
        set_width(v, unit)
    return carried


cdef inline uint64_t end_width(RangeEncoder e, const Interval* v, size_t state) noexcept nogil:
    """The width after end-of-key, whose interval comes first."""
    return (v.width >> 16) * e.rows.table.lines[state].sums[1]


cdef inline Shortcut* place_of(RangeEncoder e, uint64_t* hash, const uint8_t* chunk) noexcept nogil:
    """Where a chunk's shortcut belongs. `hash`, of the key so far, takes in the chunk."""
    hash[0] = (hash[0] ^ load_le64(chunk)) * GOLDEN
    hash[0] = ((hash[0] >> 32 | hash[0] << 32) ^ load_le64(chunk + 8)) * GOLDEN
    return e.shortcuts + ((hash[0] >> 32) * e.shortcut_count >> 32)


cdef inline bint take(Shortcut* s, Interval* v, size_t* state, const uint8_t* chunk) noexcept nogil:
    """Take a shortcut, if it is the one for this chunk, state and width."""
    if (
        s.chunk[0] ^ load_le64(chunk) | s.chunk[1] ^ load_le64(chunk + 8)
        | s.before ^ (state[0] << 32 | v.width)
    ):
        return False
    cdef uint64_t rise = s.rise, moved = s.moved, head = rise >> 8 * moved
    state[0], v.width, s.used = s.state, s.width, True
    raise_low(v, head)
    move_window(v, moved)
    raise_low(v, rise - (head << 8 * moved))
    return True


cdef inline void record(
    Shortcut* s, const Alphabet* a, Interval* v, size_t* state, const uint8_t* chunk
) noexcept nogil:
    """Encode a chunk step by step, and keep its effect as a shortcut."""
    cdef uint64_t low = v.low, before = state[0] << 32 | v.width
    cdef const uint8_t* at = v.at
    cdef const uint8_t* byte = chunk
    while byte != chunk + CHUNK:
        step(a, v, state, byte[0])
        byte += 1
    if v.at - at <= MAX_MOVED:
        memcpy(s.chunk, chunk, CHUNK)
        s.before, s.width, s.state, s.moved = before, v.width, state[0], v.at - at
        s.rise = v.low - (low << 8 * s.moved)


cdef inline size_t hint_for(uint64_t recent) noexcept nogil:
    return recent * (GOLDEN << 64 - 8 * HINT_CONTEXT) >> 64 - HINT_BITS


cdef inline void use_hints(RangeEncoder e, Span key, Py_ssize_t done, size_t state) noexcept nogil:
    """Ask memory for the rows that the key will probably need from byte `done` on."""
    cdef const Line* lines = e.rows.table.lines
    cdef uint16_t* hints = e.hints
    cdef uint64_t before = load_be64(key.data + done - 8) if done else 0, recent = before
    cdef const uint8_t* at = key.data + done
    cdef const uint8_t* end = key.data + key.size
    while at != end:
        prefetch(sums_of(&e.alphabet, hints[hint_for(recent)], at[0]))
        recent = recent << 8 | at[0]
        at += 1
    prefetch(lines + hints[hint_for(recent)])
    if e.keys_seen < EAGER_KEYS or e.keys_seen % LEARN_EVERY == 0:
        at, recent = key.data + done, before
        while at != end:
            state = sums_of(&e.alphabet, state, at[0])[NEXT]
            recent = recent << 8 | at[0]
            hints[hint_for(recent)] = state
            at += 1


cdef inline size_t shortcuts_for(size_t rows_size) noexcept nogil:
    return 16 + rows_size // ROWS_PER_SHORTCUT


cdef size_t caches_size(size_t rows_size) noexcept nogil:
    cdef size_t hints = 2 << HINT_BITS if rows_size > CACHED_ROWS else 0
    return shortcuts_for(rows_size) * sizeof(Shortcut) + hints


@cython.final
cdef class RangeEncoder:
    def __cinit__(self, Rows rows not None):
        cdef uint32_t byte, column
        self.rows = rows
        for byte in range(256):
            column = rows.column_of[byte]
            self.alphabet.sums[byte] = <const uint8_t*>(
                rows.table.lines[column // PER_LINE * rows.table.states].sums + column % PER_LINE
            )
            self.alphabet.others[byte] = rows.first_byte[column + 1] - rows.first_byte[column] - 1
            self.alphabet.rank[byte] = byte - rows.first_byte[column]
        self.shortcut_count, self.caches = shortcuts_for(rows.size), Buffer()

    cdef int _make_caches(self) except -1 nogil:
        cdef size_t size = caches_size(self.rows.size)
        self.shortcuts = <Shortcut*>reserve(self.caches, size)
        memset(self.shortcuts, 0, size)  # no width is 0, so no shortcut fits yet
        if self.rows.size > CACHED_ROWS:
            self.hints = <uint16_t*>(self.shortcuts + self.shortcut_count)
        return 0

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1 nogil:
        """Append a key's code to `out`."""
        self.keys_seen += 1
        if unlikely(self.keys_seen == IDLE_KEYS):
            self._make_caches()
        cdef uint8_t* code = reserve(out, most_bytes(key))
        cdef Interval v = Interval(0, WHOLE, code)
        cdef size_t state = self.rows.table.start
        cdef const uint8_t* at = key.data
        cdef const uint8_t* end = key.data + key.size
        cdef Shortcut* missing = NULL
        cdef uint64_t hash = 0
        while self.shortcuts and end - at >= CHUNK:
            missing = place_of(self, &hash, at)
            if not take(missing, &v, &state, at):
                break
            at, missing = at + CHUNK, NULL
        if self.hints:
            use_hints(self, key, at - key.data, state)
        # One new shortcut for each key, so that only a prefix that recurs gets a chain of them.
        if missing and missing.used:
            missing.used = False
        elif missing:
            record(missing, &self.alphabet, &v, &state, at)
            at += CHUNK
        while at != end:
            step(&self.alphabet, &v, &state, at[0])
            at += 1
        out.size += close(&v, end_width(self, &v, state), code, key, fewest_bits)
        return 0

    cdef int encode_neighbours(
        self, Span* spans, int count, Buffer out, bint fewest_bits
    ) except -1 nogil:
        """Append the keys' codes to `out`, and set each span's size to that of its code."""
        cdef Mark trail[TRAIL + 1]
        cdef uint8_t digits[4 * TRAIL + 32]  # the low end of the last key's interval
        cdef Span key, previous = Span(NULL, 0)
        cdef Interval v
        cdef Mark* mark
        cdef const uint8_t* at
        cdef uint8_t* code
        cdef size_t state, size
        cdef bint carried
        cdef int i
        trail[0] = Mark(0, &digits[0], WHOLE, self.rows.table.start)
        for i in range(count):
            key, size = spans[i], out.size
            if key.size > TRAIL:
                self.encode_into(key, out, fewest_bits)
                spans[i].size = out.size - size
                continue
            mark = trail + shared_prefix(previous, key)
            v, state, carried = Interval(mark.low, mark.width, mark.at), mark.state, False
            at = key.data + (mark - trail)
            while at != key.data + key.size:
                carried |= step(&self.alphabet, &v, &state, at[0])
                at += 1
                mark += 1
                mark[0] = Mark(v.low, v.at, v.width, state)
            # After a carry, the digits before a mark may no longer be what they were then.
            previous = Span(NULL, 0) if carried else key
            code, size = reserve(out, most_bytes(key)), v.at - digits
            if size <= 24:
                memcpy(code, digits, 24)
            else:
                memcpy(code, digits, size)
            v.at = code + size
            raise_low(&v, 0)  # writes it to the copy
            spans[i].size = close(&v, end_width(self, &v, state), code, key, fewest_bits)
            out.size += spans[i].size
        return 0
