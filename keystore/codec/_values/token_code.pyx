"""A prefix code for tokens, in which a token's codeword depends on the token before.

Each token has a table of codewords for its likely followers, and so has the start of a value. Any
other follower is sent as the table's *escape*, and then by the table of the token's *class*. That
one's escape leads to the *base* table, which has all tokens. An empty table is passed over.
docs/values.md has the bytes of the model.
"""

from libc.string cimport memcpy, memmove, memset

cimport cython

from keystore._support.buffer cimport (
    GOLDEN, bytes_of, compare, put_varint, room, span_of, store_be64, store_le32, take_varint,
)
from keystore.codec._values.stored cimport VALUE_BATCH
from keystore.codec._values.tokens cimport (
    FIRST_COPY, FIRST_LEARNT, MAX_PARTS, MAX_TOKEN_SIZE, MAX_TOKENS, MIN_COPY, copy_size,
    distance_bits, is_copy, part_count, part_end, zeros,
)

from keystore._errors import CorruptionError

cdef extern from "keystore/codec/_values/lanes.h":
    const uint32_t IS_COPY, SIZE_SHIFT, SLOT_SHIFT
    const size_t OVERHANG

    ctypedef struct Copy:
        pass

    ctypedef struct Job:
        const uint8_t* code
        size_t code_size, start, size
        uint8_t* out
        Copy* copies
        Copy* copies_end
        uint32_t info
        bint padded, sound

    void decode_jobs(const Node*, const uint16_t*, Job*, int)
    void make_copies(const Job*, uint8_t*)

cdef enum:
    MAX_SLOTS = 1 << 22
    MAX_TABLES = 4096


cdef Py_ssize_t malformed() except -1:
    raise CorruptionError("a value snapshot's token code is malformed")


cdef inline Py_ssize_t take(
    const uint8_t** at, const uint8_t* end, Py_ssize_t least, Py_ssize_t most
) except -1:
    cdef Py_ssize_t number = take_varint(at, end)
    return number if least <= number <= most else malformed()


cdef inline uint32_t place_of(uint64_t* places, uint32_t mask, uint32_t key) noexcept:
    """Where a table's codeword for a token is kept, or the free place where it would be."""
    cdef uint32_t place = key * GOLDEN >> 40 & mask
    while places[place] >> 32 != key and places[place]:
        place = (place + 1) & mask
    return place


cdef struct Bits:
    uint8_t* out
    uint64_t pending
    int count


cdef inline void put_bits(Bits* bits, uint64_t code, int count) noexcept:
    bits.count += count
    bits.pending |= code << (64 - bits.count)
    store_be64(bits.out, bits.pending)
    bits.out += bits.count >> 3
    bits.pending <<= bits.count & ~7
    bits.count &= 7


@cython.final
cdef class TokenCode:
    def __cinit__(self, bytes model not None):
        cdef const uint8_t* at = span_of(model).data
        cdef const uint8_t* end = at + len(model)
        self.owned = []
        self._read_strings(&at, end)
        self._read_tables(&at, end)
        if at != end:
            malformed()
        self._prepare_decoding()

    cdef int _read_strings(self, const uint8_t** at, const uint8_t* end) except -1:
        cdef Py_ssize_t count = take(at, end, 0, MAX_TOKENS - FIRST_LEARNT), shared, rest, i
        cdef const uint8_t* sizes = at[0]
        cdef uint8_t string[MAX_TOKEN_SIZE]
        cdef bytes before = b""
        if 2 * count > end - sizes:
            malformed()
        at[0] += 2 * count
        self.strings, self.tokens = [], FIRST_LEARNT + count
        for i in range(count):
            shared, rest = sizes[i], sizes[count + i]
            if shared > len(before) or rest > end - at[0]:
                malformed()
            if not 2 <= shared + rest <= MAX_TOKEN_SIZE:
                malformed()
            memcpy(&string[0] + shared, at[0], rest)
            at[0] += rest
            if compare(Span(&string[0], shared + rest), span_of(before)) <= 0:
                malformed()
            before = bytes_of(Span(&string[0], shared + rest))
            self.strings.append(before)
        return 0

    cdef int _read_tables(self, const uint8_t** at, const uint8_t* end) except -1:
        cdef int tokens = self.tokens, classes = take(at, end, 1, MAX_CLASSES), table, token
        cdef int base = tokens + 1 + classes
        cdef uint32_t firsts[MAX_CODE_BITS + 2]
        cdef Py_ssize_t size, i
        cdef Codeword* word
        self.tables = base + 1
        if self.tables > MAX_TABLES:
            malformed()
        self.below = <uint16_t*>zeros(self.owned, self.tables * sizeof(uint16_t))
        self.starts = <uint32_t*>zeros(self.owned, (self.tables + 1) * sizeof(uint32_t))
        for table in range(self.tables):
            self.below[table] = base if table > tokens else (
                tokens + 1 + take(at, end, 0, classes - 1)
            )
        for table in range(self.tables):
            size = take(at, end, 0, tokens + 1) if table < base else take(at, end, tokens, tokens)
            self.starts[table + 1] = self.starts[table] + size
            if self.starts[table + 1] > end - at[0]:
                malformed()
        self.codewords = <Codeword*>zeros(self.owned, self.starts[self.tables] * sizeof(Codeword))
        for table in range(self.tables):
            token = -1
            for i in range(self.starts[table], self.starts[table + 1]):
                if table < base and i + 1 == self.starts[table + 1]:
                    token = tokens  # the escape
                else:
                    token += 1 + take(at, end, 0, tokens - token - 2)
                self.codewords[i].token = token
        for table in range(self.tables):
            if self.starts[table] == self.starts[table + 1]:
                continue
            # Canonical codewords: by length, and then by token. They must fill the table exactly.
            memset(firsts, 0, sizeof(firsts))
            for i in range(self.starts[table], self.starts[table + 1]):
                word = self.codewords + i
                word.bits = take(at, end, 1, MAX_CODE_BITS)
                firsts[word.bits + 1] += 1 << (MAX_CODE_BITS - word.bits)
            for i in range(MAX_CODE_BITS + 1):
                firsts[i + 1] += firsts[i]
            if firsts[MAX_CODE_BITS + 1] != 1 << MAX_CODE_BITS:
                malformed()
            for i in range(self.starts[table], self.starts[table + 1]):
                word = self.codewords + i
                word.code = firsts[word.bits] >> (MAX_CODE_BITS - word.bits)
                firsts[word.bits] += 1 << (MAX_CODE_BITS - word.bits)
        return 0

    cdef int _prepare_decoding(self) except -1:
        """Give each table a node, and a slot for each bit string of its longest code's length."""
        cdef Py_ssize_t slots = 0, i, j
        cdef int table, width, node
        cdef uint16_t* first
        cdef Codeword word
        cdef Span string
        cdef char* memory = <char*>zeros(self.owned, (self.tables + 1) * sizeof(Node))
        self.nodes = <Node*>(memory + (-<size_t>memory & (sizeof(Node) - 1)))
        for table in range(self.tables - 1, -1, -1):
            width = 0
            for i in range(self.starts[table], self.starts[table + 1]):
                width = max(width, self.codewords[i].bits)
            if width:
                self.nodes[table].info = slots << SLOT_SHIFT | (MAX_CODE_BITS - width)
                slots += 1 << width
                if slots > MAX_SLOTS:
                    malformed()
            else:
                self.nodes[table].info = self.nodes[self.below[table]].info
        for node in range(self.tokens):
            if node < FIRST_COPY:
                self.nodes[node].string[0] = node
                self.nodes[node].info |= 1 << SIZE_SHIFT
            elif node < FIRST_LEARNT:
                store_le32(self.nodes[node].string, copy_size(node))
                self.nodes[node].info |= IS_COPY
            else:
                string = span_of(<bytes>self.strings[node - FIRST_LEARNT])
                memcpy(self.nodes[node].string, string.data, string.size)
                self.nodes[node].info |= string.size << SIZE_SHIFT
        self.slots = <uint16_t*>zeros(self.owned, slots * sizeof(uint16_t))
        for table in range(self.tables):
            first = self.slots + (self.nodes[table].info >> SLOT_SHIFT)
            width = MAX_CODE_BITS - (self.nodes[table].info & 15)
            for i in range(self.starts[table], self.starts[table + 1]):
                word = self.codewords[i]
                node = self.below[table] if word.token == self.tokens else word.token
                for j in range(1 << (width - word.bits)):
                    first[(word.code << (width - word.bits)) + j] = node << 4 | (word.bits - 1)
        # With an estimate of what encoding adds.
        self.memory = 2 * slots + 200 * self.tables + 32 * self.starts[self.tables]
        return 0

    cdef int prepare_encoding(self) except -1:
        """Must come before `encode`. A process that only reads is spared this."""
        if self.parser is not None:
            return 0
        cdef Py_ssize_t size = 256, i
        cdef uint32_t key
        cdef Codeword word
        cdef int table
        while size < 2 * self.starts[self.tables - 1]:
            size *= 2
        cdef uint64_t* places = <uint64_t*>zeros(self.owned, size * sizeof(uint64_t))
        for table in range(self.tables - 1):
            for i in range(self.starts[table], <Py_ssize_t>self.starts[table + 1] - 1):
                word = self.codewords[i]
                key = <uint32_t>table << 16 | word.token
                places[place_of(places, size - 1, key)] = (
                    <uint64_t>key << 32 | <uint32_t>word.code << 8 | word.bits
                )
        self.places, self.mask = places, size - 1
        self.parser = Parser(self.strings)
        return 0

    cdef int encode(self, Span value, Buffer out) except -1:
        """Append the code of 1 to MAX_CODED bytes."""
        # A byte takes three codewords at most. The steps wait behind the room for those.
        cdef Py_ssize_t most = 6 * value.size + 64
        cdef uint8_t* at = room(out, most + 8 + sizeof(Step) * value.size)
        cdef Step* steps = <Step*>((<size_t>at + most + 7) & ~<size_t>7)
        cdef Step* last = steps + self.parser.parse(value, steps)
        cdef int parts = part_count(value.size), table = self.tokens, part
        cdef Py_ssize_t size, stop
        cdef Step* end
        for part in range(parts - 1):
            end, stop = steps, part_end(value.size, part)
            while end.start < stop:
                end += 1
            size = self._encode_part(table, steps, end, at + 3) - (at + 3)
            at = <uint8_t*>memmove(put_varint(at, size), at + 3, size) + size
            steps, table = end, self.tables - 1
        out.size = self._encode_part(table, steps, last, at) - out.data
        return 0

    cdef uint8_t* _encode_part(self, int table, Step* steps, Step* end, uint8_t* out) noexcept:
        cdef Bits bits = Bits(out, 0, 0)
        cdef int base = self.tables - 1, token
        cdef uint64_t found
        cdef Codeword word
        while steps < end:
            token, found = steps.token, 0
            while table != base:
                if self.starts[table] != self.starts[table + 1]:
                    found = self.places[
                        place_of(self.places, self.mask, <uint32_t>table << 16 | token)
                    ]
                    if found:
                        put_bits(&bits, found >> 8 & 0xFFFF, found & 255)
                        break
                    word = self.codewords[self.starts[table + 1] - 1]
                    put_bits(&bits, word.code, word.bits)
                table = self.below[table]
            if not found:
                word = self.codewords[self.starts[base] + token]
                put_bits(&bits, word.code, word.bits)
            if is_copy(token):
                put_bits(&bits, steps.distance, distance_bits(steps.start))
            table = token
            steps += 1
        return bits.out + (bits.count > 0)

    cdef int decode(self, Coded* values, int count, Buffer scratch) except -1:
        """Decode up to VALUE_BATCH values, which live in `scratch` until that is used again."""
        cdef Job jobs[VALUE_BATCH * MAX_PARTS]
        cdef Job* job = jobs
        cdef Py_ssize_t code_bytes = 16, copy_count = 0, out_bytes = 0, start, size
        cdef const uint8_t* at
        cdef const uint8_t* end
        cdef int i, part, parts
        for i in range(count):
            code_bytes += values[i].code.size
            copy_count += values[i].size // MIN_COPY
            out_bytes += values[i].size + OVERHANG * part_count(values[i].size)
        scratch.size = 0
        cdef Copy* copies = <Copy*>room(scratch, copy_count * sizeof(Copy) + code_bytes + out_bytes)
        cdef uint8_t* codes = <uint8_t*>(copies + copy_count)
        cdef uint8_t* out = codes + code_bytes
        memset(out - 16, 0, 16)
        for i in range(count):
            at = <uint8_t*>memcpy(codes, values[i].code.data, values[i].code.size)
            codes += values[i].code.size
            end, start, parts = codes, 0, part_count(values[i].size)
            for part in range(parts):
                size = take_varint(&at, end) if part < parts - 1 else end - at
                # A part without a code fails at its first step.
                job.code, job.code_size = at, size if 0 <= size <= end - at else 0
                job.start, job.size = start, part_end(values[i].size, part) - start
                job.out, job.copies = out, copies
                job.info = self.nodes[self.tables - 1 if part else self.tokens].info
                job.padded = values[i].padded and part == parts - 1
                at += job.code_size
                start += job.size
                out += job.size + OVERHANG
                copies += job.size // MIN_COPY
                job += 1
        if count:
            decode_jobs(self.nodes, self.slots, jobs, job - jobs)
        job = jobs
        for i in range(count):
            out = job.out
            values[i].code = Span(out, values[i].size)
            for part in range(part_count(values[i].size)):
                if job.sound:
                    if part:
                        memmove(out + job.start, job.out, job.size)
                    make_copies(job, out)
                else:
                    values[i].code.data = NULL
                job += 1
        return 0
