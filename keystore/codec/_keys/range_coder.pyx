"""The `context` key codec: a range coder over the automaton's partial sums.

Read a code as a fraction in [0, 1). Each symbol narrows an interval to its column's share, and
the code is the shortest byte string inside the last one. Distinct keys end in disjoint intervals,
in key order, so codes sort as keys do.

The interval is `low` and `width` in a window of 32 bits. One step is

    unit = width >> 16;  low += unit * partial sum;  width = unit * the column's width

and while `width` is below 2**24 the window moves on by a byte. In a column of several bytes a
second step follows, with unit = width // their number. A code's missing bytes read as zero.

A damaged code can run on without reaching end-of-key, so a code of n bytes may stand for at most
max(65536, 256 n) bytes of key. The encoder pads the codes of longer keys with zeros to match.

One key's steps wait on each other, so the decoder takes many keys in lockstep, one in each *lane*.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove, memset

from keystore.codec._keys.automaton cimport FIRST_COLUMN, LINE, MAX_COLUMNS, NEXT, TOTAL, Automaton
from keystore._support.buffer cimport Buffer, Span, leading_zeros, load_be32, room, store_be64
from keystore.codec._keys.kernel cimport LANES, KeyKernel

from keystore._errors import CorruptionError, InvalidError

cdef extern from "keystore/codec/_keys/lanes.h" nogil:
    ctypedef struct Lanes:
        uint32_t offset[LANES]
        uint32_t width[LANES]
        uint32_t code[LANES]
        uint32_t end[LANES]
        uint32_t row[LANES]
        uint32_t symbol[LANES]
        uint32_t index[LANES]
        size_t key[LANES]
        uint64_t special[LANES // 64]

    int has_avx2()
    int sweep_avx2(Lanes*, int, const uint16_t*, const uint16_t*, uint8_t*, size_t)

cdef extern from *:
    const uint32_t WHOLE "0xFFFFFFFFu"

cdef enum:
    UNPADDED = 65536
    EXPANSION = 256
    PADDING = 16  # zeros behind the decoder's copy of a code
    END = 256  # the symbol of end-of-key. END + c is that of a column c of several bytes.
    SCOUTS = 64
    PART = 6  # bytes of key for each scout
    LEAD = 4  # steps that a scout takes to fall into step
    CACHED_ROWS = 256 << 10  # bytes of rows up to which scouting does not pay


cdef inline int moves(uint32_t width) noexcept:
    """By how many bits the window moves on."""
    return (leading_zeros(width) - 32) & 24


cdef struct Encoder:
    uint64_t low  # the window, and the 4 bytes before it
    uint32_t width
    uint8_t* at  # where `low` goes


cdef inline void add(Encoder* e, uint64_t amount) noexcept:
    cdef uint8_t* digit = e.at
    e.low += amount
    if e.low < amount:
        while True:
            digit -= 1
            digit[0] += 1
            if digit[0]:
                break
    store_be64(e.at, e.low)


cdef inline void narrow(Encoder* e, uint32_t unit, uint32_t start, uint32_t width) noexcept:
    add(e, unit * start)
    cdef int bits = moves(unit * width)
    e.width = (unit * width) << bits
    e.low <<= bits
    e.at += bits >> 3


cdef inline void follow(
    Lanes* l, int i, const uint8_t* scratch, uint32_t unit, uint32_t start, uint32_t width
) noexcept:
    """The decoder's side of `narrow`."""
    cdef int bits = moves(unit * width)
    cdef uint64_t ahead = load_be32(scratch + l.code[i] + 4)
    l.offset[i] = <uint32_t>((l.offset[i] - unit * start) << bits | ahead >> (32 - bits))
    l.width[i] = (unit * width) << bits
    l.code[i] = min(l.code[i] + (bits >> 3), l.end[i])


cdef inline size_t count_up_to(const uint16_t* sums, uint16_t point) noexcept:
    """How many of 16 ascending sums are at most `point`."""
    cdef size_t i = 4 * ((sums[3] <= point) + (sums[7] <= point) + (sums[11] <= point))
    sums += i
    return i + (sums[0] <= point) + (sums[1] <= point) + (sums[2] <= point) + (sums[3] <= point)


cdef inline void copy_lane(Lanes* to, int i, const Lanes* source, int j) noexcept:
    to.offset[i], to.width[i], to.row[i] = source.offset[j], source.width[j], source.row[j]
    to.code[i], to.end[i] = source.code[j], source.end[j]
    to.index[i], to.key[i] = source.index[j], source.key[j]


cdef int not_a_code() except -1:
    raise CorruptionError("not a code of this key codec")


cdef class ContextKernel(KeyKernel):
    cdef Automaton automaton
    cdef const uint16_t* rows
    cdef uint32_t start, restart  # the rows of start-of-key, and of the empty context
    cdef uint16_t slot_of[256]  # by byte
    cdef uint16_t choices[256]  # by byte: how many share its column
    cdef uint16_t symbols[MAX_COLUMNS]
    cdef bint vectors, scouting

    def __cinit__(self, bytes shape not None, bytes levels not None, bint vectors=True):
        cdef Automaton a = Automaton(shape, levels)
        cdef int byte, column
        self.automaton, self.rows = a, a.rows
        self.restart = a.stride // LINE
        self.start = a.start * self.restart
        self.symbols[0] = END
        for byte in range(256):
            column = a.column_of[byte]
            self.slot_of[byte] = a.slots[column]
            self.choices[byte] = a.first_byte[column + 1] - a.first_byte[column]
            self.symbols[column] = byte if self.choices[byte] == 1 else END + column
        self.vectors = vectors and has_avx2()
        self.memory = a.memory
        self.scouting = self.memory > CACHED_ROWS

    cdef inline void _scout(self, Span key) noexcept:
        """Bring the rows that a key needs into the cache, by walking its parts side by side.

        A walk that starts without context soon falls into step with the real one.
        """
        cdef uint16_t rows[SCOUTS]
        cdef volatile uint16_t* table = <volatile uint16_t*>self.rows
        cdef Py_ssize_t i, j, scouts = min((key.size - LEAD + PART - 1) // PART, <Py_ssize_t>SCOUTS)
        cdef const uint8_t* last = key.data + key.size - 1
        cdef const uint8_t* at
        for j in range(scouts):
            rows[j] = self.restart
        rows[0] = self.start
        for i in range(LEAD + PART):
            at = key.data + i
            if at + (scouts - 1) * PART > last:
                scouts -= 1
            for j in range(scouts):
                rows[j] = table[LINE * <size_t>rows[j] + NEXT + self.slot_of[at[0]]]
                at += PART

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1:
        cdef uint8_t* code = room(out, 4 * key.size + 32)  # a symbol costs under 25 bits
        cdef Encoder e = Encoder(0, WHOLE, code)
        cdef const uint16_t* rows = self.rows
        cdef const uint16_t* sums
        cdef size_t row = self.start
        cdef uint32_t choices
        cdef uint8_t byte
        cdef Py_ssize_t i
        if self.scouting and key.size >= 2 * PART:
            self._scout(key)
        for i in range(key.size):
            byte = key.data[i]
            sums = rows + self.slot_of[byte] + LINE * row
            row, choices = sums[NEXT], self.choices[byte]
            narrow(&e, e.width >> 16, sums[0], sums[1] - sums[0])
            if choices > 1:
                byte -= self.automaton.first_byte[self.automaton.column_of[byte]]
                narrow(&e, e.width // choices, byte, 1)
        narrow(&e, e.width >> 16, 0, rows[LINE * row + LINE + 1])

        # The interval holds a multiple of 2**24, and at most one of 2**32: the shortest string.
        cdef uint32_t rise = -<uint32_t>e.low
        cdef uint32_t last = <uint32_t>e.low + e.width - 1
        if rise >= e.width and fewest_bits:
            # Clear the bits below the highest in which the interval's ends differ.
            rise += last & (WHOLE << (63 - leading_zeros(last ^ ~rise)))
        elif rise >= e.width:
            rise &= 0xFFFFFF
        add(&e, rise)
        cdef Py_ssize_t size = e.at - code + 1
        memmove(code, code + 4, size)
        while size and code[size - 1] == 0:
            size -= 1
        if key.size > UNPADDED and size * EXPANSION < key.size:
            memset(code + size, 0, key.size // EXPANSION + 1 - size)
            size = key.size // EXPANSION + 1
        out.size += size
        return 0

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1:
        # `scratch` holds the padded codes, and then `pitch` bytes for each key.
        cdef Lanes lanes
        cdef size_t starts[LANES]
        cdef Py_ssize_t codes = 0, pitch = 320, at = 0, place = 0
        cdef int i, active = count
        for i in range(count):
            codes += spans[i].size + PADDING
        if codes >> 31:
            raise InvalidError("codes of 2 GiB or more are too long to decode at once")
        scratch.size = 0
        room(scratch, codes + count * pitch)
        scratch.size = codes + count * pitch
        memset(scratch.data, 0, codes)
        memset(&lanes, 0, sizeof(Lanes))
        for i in range(count):
            memcpy(scratch.data + place, spans[i].data, spans[i].size)
            lanes.code[i], lanes.end[i] = place, place + spans[i].size
            lanes.index[i], lanes.key[i] = i, codes + i * pitch
            place += spans[i].size + PADDING
        for i in range(count):
            lanes.offset[i] = load_be32(scratch.data + lanes.code[i])
            lanes.width[i], lanes.row[i] = WHOLE, self.start
        if ascending and count > 4:
            at = self._skip_common_prefix(&lanes, count, scratch.data, pitch)

        while active:
            if at == pitch:
                widen(&lanes, active, spans, scratch, pitch)
                pitch *= 2
            if self.vectors and active > 2:
                if sweep_avx2(&lanes, active, self.rows, self.symbols, scratch.data, at) < 0:
                    not_a_code()
            else:
                for i in range(active):
                    self._step(&lanes, i, scratch.data, at)
                    lanes.special[i >> 6] |= <uint64_t>(lanes.symbol[i] >= END) << (i & 63)
            while (i := take_special(&lanes)) >= 0:
                if lanes.symbol[i] == END:
                    starts[lanes.index[i]], spans[lanes.index[i]].size = lanes.key[i], at
                    active -= 1
                    copy_lane(&lanes, i, &lanes, active)
                else:
                    self._choose_byte(&lanes, i, scratch.data, at)
            at += 1
        for i in range(count):
            spans[i].data = scratch.data + starts[i]
        return 0

    cdef inline int _step(self, Lanes* l, int i, uint8_t* scratch, Py_ssize_t at) except -1:
        """Decode a lane's next symbol, and write it as byte `at` of its key."""
        cdef uint32_t unit = l.width[i] >> 16
        cdef uint32_t point = l.offset[i] // unit
        if point >= TOTAL:
            not_a_code()
        cdef const uint16_t* line = self.rows + LINE * <size_t>l.row[i]
        line += LINE * (1 + count_up_to(line, point))
        cdef size_t place = count_up_to(line, point) - 1
        follow(l, i, scratch, unit, line[place], line[place + 1] - line[place])
        l.row[i] = line[NEXT + place]
        l.symbol[i] = self.symbols[line[FIRST_COLUMN] + place]
        scratch[l.key[i] + at] = <uint8_t>l.symbol[i]
        return 0

    cdef int _choose_byte(self, Lanes* l, int i, uint8_t* scratch, Py_ssize_t at) except -1:
        """The second step, in a column of several bytes."""
        cdef uint32_t first = self.automaton.first_byte[l.symbol[i] - END]
        cdef uint32_t unit = l.width[i] // self.choices[first]
        cdef uint32_t point = l.offset[i] // unit
        if point >= self.choices[first]:
            not_a_code()
        follow(l, i, scratch, unit, point, 1)
        scratch[l.key[i] + at] = first + point
        return 0

    cdef Py_ssize_t _skip_common_prefix(
        self, Lanes* l, int count, uint8_t* scratch, Py_ssize_t limit
    ) except -1:
        """Decode once what the first and last key share, since all between share it too."""
        cdef Lanes ends
        cdef Py_ssize_t at = 0
        cdef uint32_t offset = l.offset[0], width = WHOLE, row = self.start, shift = 0
        cdef int i
        copy_lane(&ends, 0, l, 0)
        copy_lane(&ends, 1, l, count - 1)
        while at < limit:
            self._step(&ends, 0, scratch, at)
            self._step(&ends, 1, scratch, at)
            if ends.symbol[0] != ends.symbol[1] or ends.symbol[0] >= END:
                break
            if ends.code[0] == ends.end[0]:
                break  # the window stops there, and no longer tells how far the others' have moved
            offset, width, row = ends.offset[0], ends.width[0], ends.row[0]
            shift = ends.code[0] - l.code[0]
            at += 1
        cdef uint32_t low = load_be32(scratch + l.code[0] + shift) - offset  # modulo 2**32
        for i in range(count):
            l.code[i] = min(l.code[i] + shift, l.end[i])
            l.offset[i] = load_be32(scratch + l.code[i]) - low
            l.width[i], l.row[i] = width, row
            if i:
                memcpy(scratch + l.key[i], scratch + l.key[0], at)
        return at


cdef inline int take_special(Lanes* l) noexcept:
    """Clear the highest bit of `special`, and return its lane, or -1."""
    cdef int word, bit
    for word in range(LANES // 64 - 1, -1, -1):
        if l.special[word]:
            bit = 63 - leading_zeros(l.special[word])
            l.special[word] ^= <uint64_t>1 << bit
            return 64 * word + bit
    return -1


cdef int widen(Lanes* l, int active, Span* codes, Buffer scratch, Py_ssize_t pitch) except -1:
    """Give the keys that go on past `pitch` bytes twice the room."""
    cdef int i
    for i in range(active):
        if pitch > UNPADDED and pitch > EXPANSION * codes[l.index[i]].size:
            not_a_code()
        room(scratch, 2 * pitch)
        memcpy(scratch.data + scratch.size, scratch.data + l.key[i], pitch)
        l.key[i] = scratch.size
        scratch.size += 2 * pitch
    return 0
