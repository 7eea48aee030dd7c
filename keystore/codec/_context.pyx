"""The `context` key codec: a range coder over the automaton's partial sums.

Read a code as a fraction in [0, 1). Each symbol narrows an interval to its column's share, and
the code is the shortest byte string inside the last one. Distinct keys end in disjoint intervals,
in key order, so codes sort as keys do.

The interval is `low` and `width` in a window of 56 bits. One step is

    unit = width >> 16;  low += unit * partial sum;  width = unit * the column's width

and when `width` falls below 2**32 the window moves on by 24 bits. In a column of several bytes a
second step follows, with unit = width // their number. A code's missing bytes read as zero.

A damaged code can run on without reaching end-of-key, so a code of n bytes may stand for at most
max(65536, 256 n) bytes of key. The encoder pads the codes of longer keys with zeros to match.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove, memset

from keystore.codec._automaton cimport LINE, NEXT, TOTAL, Automaton, slot
from keystore.codec._buffer cimport (
    Buffer, Span, leading_zeros, load_be64, load_le32, room, store_be64, store_le32,
)
from keystore.codec._key_kernel cimport LANES, KeyKernel

from keystore._errors import CorruptionError

cdef extern from "keystore/codec/_bits.h" nogil:
    int has_vectors()
    unsigned count_up_to_portable(const uint16_t*, unsigned)
    unsigned count_up_to_vector(const uint16_t*, unsigned)

cdef extern from *:
    const uint64_t WHOLE "(1ULL << 56)"
    const uint64_t NARROW "(1ULL << 32)"

cdef enum:
    UNPADDED = 65536
    EXPANSION = 256
    PADDING = 16  # zeros behind the decoder's copy of a code


cdef struct Encoder:
    uint64_t low, width
    uint8_t* digits  # the 24-bit digits that left the window, in 4 bytes each to hold a carry


cdef inline void narrow(Encoder* e, uint64_t unit, uint64_t start, uint64_t width) noexcept:
    e.low += unit * start
    e.width = unit * width
    cdef uint64_t moves = -<uint64_t>(e.width < NARROW)  # a mask: this branch is unpredictable
    store_le32(e.digits, <uint32_t>(e.low >> 32))
    e.digits += moves & 4
    e.low = (e.low & ~(moves << 32)) << (moves & 24)
    e.width <<= moves & 24


cdef struct Lane:
    uint64_t offset  # the code less `low`
    uint64_t width
    const uint8_t* code
    const uint8_t* end
    uint8_t* key
    uint32_t state, index


cdef struct Tables:
    const uint16_t* rows
    const uint16_t* pivots
    const uint16_t* first_byte
    size_t stride


cdef inline void refill(Lane* lane) noexcept:
    cdef uint64_t moves = -<uint64_t>(lane.width < NARROW)
    lane.offset = (lane.offset << (moves & 24)) | (moves & (load_be64(lane.code) >> 40))
    lane.width <<= moves & 24
    lane.code += moves & 3
    lane.code = lane.code if lane.code < lane.end else lane.end


cdef inline int step(Lane* lane, Tables t, Py_ssize_t at, bint vectors) noexcept:
    """Decode one symbol into lane.key[at]. Return its column, or -1 if the code is not one."""
    cdef uint64_t unit = lane.width >> 16
    cdef uint64_t point = lane.offset // unit
    if point >= TOTAL:
        return -1
    cdef const uint16_t* row = t.rows + lane.state * t.stride
    cdef const uint16_t* pivots = t.pivots + 16 * <size_t>lane.state
    cdef size_t line, column
    if vectors:
        line = count_up_to_vector(pivots, point)
        column = 16 * line + count_up_to_vector(row + line * LINE, point) - 1
    else:
        line = count_up_to_portable(pivots, point)
        column = 16 * line + count_up_to_portable(row + line * LINE, point) - 1
    cdef uint64_t start = row[slot(column)]
    lane.offset -= unit * start
    lane.width = unit * (row[slot(column + 1)] - start)
    lane.state = row[slot(column) + NEXT]
    refill(lane)
    cdef uint64_t byte = t.first_byte[column], choices = t.first_byte[column + 1] - byte
    if choices > 1:
        unit = lane.width // choices
        point = lane.offset // unit
        if point >= choices:
            return -1
        byte += point
        lane.offset -= unit * point
        lane.width = unit
        refill(lane)
    lane.key[at] = <uint8_t>byte
    return column


cdef inline int sweep(
    Lane* lanes, int active, Tables t, Py_ssize_t at, Span* spans, bint vectors
) noexcept:
    """Step every lane once, and drop those that end. Return how many are left, or -1.

    One key's steps wait on each other. Those of different keys overlap in the processor.
    """
    cdef Lane lane
    cdef Lane* kept = lanes
    cdef int i, column
    for i in range(active):
        lane = lanes[i]
        column = step(&lane, t, at, vectors)
        if column < 0:
            return -1
        spans[lane.index].size = at
        kept[0] = lane
        kept += column != 0
    return kept - lanes


cdef int not_a_code() except -1:
    raise CorruptionError("not a code of this key codec")


cdef class ContextKernel(KeyKernel):
    cdef Automaton automaton
    cdef Tables tables
    cdef bint vectors

    def __cinit__(self, bytes shape not None, bytes levels not None, bint vectors=True):
        self.automaton = a = Automaton(shape, levels)
        self.tables = Tables(a.rows, a.pivots, &a.first_byte[0], a.stride)
        self.vectors = vectors and has_vectors()

    cdef int encode_into(self, Span key, Buffer out) except -1:
        cdef uint8_t* code = room(out, 5 * key.size + 32)  # a symbol costs under 25 bits
        cdef Encoder e = Encoder(0, WHOLE, code)
        cdef Tables t = self.tables
        cdef const uint16_t* column_of = self.automaton.column_of
        cdef const uint16_t* row = t.rows + self.automaton.start * t.stride
        cdef Py_ssize_t i, column
        cdef uint64_t start, choices
        for i in range(key.size):
            column = column_of[key.data[i]]
            start = row[slot(column)]
            narrow(&e, e.width >> 16, start, row[slot(column + 1)] - start)
            row = t.rows + row[slot(column) + NEXT] * t.stride
            choices = t.first_byte[column + 1] - t.first_byte[column]
            if choices > 1:
                narrow(&e, e.width // choices, key.data[i] - t.first_byte[column], 1)
        narrow(&e, e.width >> 16, 0, row[1])

        # The interval holds a multiple of the largest whole number of bytes within its width.
        # If it holds one of the next size too, it holds just one: the shortest string.
        cdef uint64_t mask = (<uint64_t>256 << ((63 - leading_zeros(e.width)) & ~7)) - 1
        if (e.low + mask) & ~mask >= e.low + e.width:
            mask >>= 8
        cdef uint64_t last = (e.low + mask) & ~mask

        cdef Py_ssize_t digits = (e.digits - code) >> 2
        cdef uint32_t carry = last >> 56
        for i in range(digits - 1, -1, -1):
            carry += load_le32(code + 4 * i)
            store_le32(code + 4 * i, carry)
            carry >>= 24
        for i in range(digits):
            carry = load_le32(code + 4 * i)
            code[3 * i] = <uint8_t>(carry >> 16)
            code[3 * i + 1] = <uint8_t>(carry >> 8)
            code[3 * i + 2] = <uint8_t>carry
        store_be64(code + 3 * digits, last << 8)
        cdef Py_ssize_t size = 3 * digits + 7
        while size and code[size - 1] == 0:
            size -= 1
        if key.size > UNPADDED and size * EXPANSION < key.size:
            memset(code + size, 0, key.size // EXPANSION + 1 - size)
            size = key.size // EXPANSION + 1
        out.size += size
        return 0

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1:
        # `scratch` holds the padded codes, then a row of `pitch` bytes for each key.
        cdef Lane lanes[LANES]
        cdef Py_ssize_t codes = 0, longest = 0, pitch = 192, at = 0
        cdef int i, active = count
        for i in range(count):
            codes += spans[i].size + PADDING
            longest = max(longest, spans[i].size)
        scratch.size = 0
        cdef uint8_t* copy = room(scratch, codes + count * pitch)
        for i in range(count):
            memcpy(copy, spans[i].data, spans[i].size)
            memset(copy + spans[i].size, 0, PADDING)
            lanes[i] = Lane(
                load_be64(copy) >> 8, WHOLE, copy + 7, copy + spans[i].size + 7,
                scratch.data + codes + i * pitch, self.automaton.start, i,
            )
            copy += spans[i].size + PADDING
        if ascending and count > 4:
            at = self._skip_common_prefix(lanes, count, pitch)

        while active:
            if at > UNPADDED and at > EXPANSION * longest:
                not_a_code()
            if at == pitch:
                widen(scratch, lanes, active, count, codes, pitch)
                pitch *= 2
            if self.vectors:
                active = sweep(lanes, active, self.tables, at, spans, True)
            else:
                active = sweep(lanes, active, self.tables, at, spans, False)
            if active < 0:
                not_a_code()
            at += 1
        for i in range(count):
            spans[i].data = scratch.data + codes + i * pitch
        return 0

    cdef Py_ssize_t _skip_common_prefix(self, Lane* lanes, int count, Py_ssize_t limit) noexcept:
        """Decode once what the first and last key share, since all between share it too."""
        cdef Lane first = lanes[0], last = lanes[count - 1], a, b
        cdef Py_ssize_t at = 0, shift, byte
        cdef uint64_t low = 0, window  # both modulo 2**64, which is exact for their difference
        cdef const uint8_t* code
        cdef int i
        while at < limit and first.code + 6 < first.end:
            a, b = first, last
            if step(&a, self.tables, at, self.vectors) <= 0:
                break
            if step(&b, self.tables, at, self.vectors) <= 0 or a.key[at] != b.key[at]:
                break
            first, last = a, b
            at += 1
        shift = first.code - lanes[0].code
        low = load_be64(first.code - 7) >> 8
        low -= first.offset
        for i in range(count):
            code = lanes[i].code + shift
            lanes[i].code = code if code < lanes[i].end else lanes[i].end
            window = load_be64(code - 7) >> 8 if code < lanes[i].end else 0
            lanes[i].offset = (window - low) & (WHOLE - 1)
            lanes[i].width = first.width
            lanes[i].state = first.state
            if i:
                memcpy(lanes[i].key, first.key, at)
        return at


cdef int widen(
    Buffer scratch, Lane* lanes, int active, int count, Py_ssize_t codes, Py_ssize_t pitch
) except -1:
    """Double the room for each key."""
    cdef size_t before = <size_t>scratch.data
    cdef uint8_t* keys = room(scratch, codes + 2 * count * pitch) + codes
    cdef int i
    for i in range(count - 1, 0, -1):
        memmove(keys + 2 * i * pitch, keys + i * pitch, pitch)
    for i in range(active):
        lanes[i].code = scratch.data + (<size_t>lanes[i].code - before)
        lanes[i].end = scratch.data + (<size_t>lanes[i].end - before)
        lanes[i].key = keys + 2 * lanes[i].index * pitch
    return 0
