"""Cutting a value into tokens.

A token is a single byte, a learnt string, or a copy of earlier bytes of the same value. The parser
takes the longest string that matches, unless a copy reaches further than two strings would.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memset

cimport cython

from keystore._support.buffer cimport GOLDEN, Buffer, load_le32, room, shared_prefix, span_of

cdef enum:
    RECENT_BITS = 13


cdef void* zeros(list owner, Py_ssize_t size) except NULL:
    """Memory that lives as long as the list."""
    cdef Buffer buffer = Buffer()
    owner.append(buffer)
    return memset(room(buffer, size), 0, size)


cdef inline uint64_t extended(uint64_t hashed, uint8_t byte) noexcept:
    return (hashed + byte + 1) * GOLDEN


cdef inline uint32_t find(Edge* edges, uint32_t mask, uint64_t hashed, uint32_t key) noexcept:
    """The place of an edge, or the free place where it belongs.

    The hash is that of the string so far, so the processor can fetch several edges at once.
    """
    cdef uint32_t place = hashed >> 40 & mask
    while edges[place].key != key and edges[place].key:
        place = (place + 1) & mask
    return place


cdef inline uint32_t slot_of(const uint8_t* at, int bits) noexcept:
    return load_le32(at) * GOLDEN >> (64 - bits)


def shared_sizes(list strings not None):
    """How many bytes each string shares with the start of the one before."""
    return [
        shared_prefix(span_of(<bytes?>before), span_of(<bytes?>string))
        for before, string in zip([b"", *strings], strings)
    ]


@cython.final
cdef class Parser:
    def __cinit__(self, list strings not None):
        """`strings` are the learnt ones, in ascending order."""
        cdef bytes string
        cdef Py_ssize_t edges = 0, size = 256, i
        cdef uint32_t place, key, parent
        cdef uint64_t hashed
        for string, shared in zip(strings, shared_sizes(strings)):
            if not 2 <= len(string) <= MAX_TOKEN_SIZE:
                raise ValueError(f"a token cannot have {len(string)} bytes")
            edges += len(string) - max(1, shared)
        if len(strings) > MAX_TOKENS - FIRST_LEARNT:
            raise ValueError("there are too many tokens")
        while size < 3 * edges:
            size *= 2
        self.memory, self.mask, self.count = [], size - 1, FIRST_LEARNT
        self.edges = <Edge*>zeros(self.memory, size * sizeof(Edge))
        for string in strings:
            hashed, parent = extended(0, string[0]), 1 + <uint8_t>string[0]
            for i in range(1, len(string)):
                hashed, key = extended(hashed, string[i]), parent << 8 | <uint8_t>string[i]
                place = find(self.edges, self.mask, hashed, key)
                self.edges[place].key, parent = key, 257 + place
            self.edges[parent - 257].token = self.count
            self.count += 1

    cdef int longest(self, const uint8_t* at, Py_ssize_t left, int* token) noexcept:
        """Find the longest string within `left` bytes, at least one, and return its size."""
        cdef uint64_t hashed = extended(0, at[0])
        cdef uint32_t parent = 1 + at[0], best = 1 << 16 | at[0], place, found
        cdef Py_ssize_t i
        for i in range(1, left):
            hashed = extended(hashed, at[i])
            place = find(self.edges, self.mask, hashed, parent << 8 | at[i])
            if not self.edges[place].key:
                break
            parent, found = 257 + place, self.edges[place].token
            best = max(best, ((i + 1) << 16 | found) & -<uint32_t>(found != 0))
        token[0] = best & 0xFFFF
        return best >> 16

    cdef Py_ssize_t parse(self, Span value, Step* steps) noexcept:
        """Cut up to MAX_CODED bytes into steps, and return their number. None spans two parts."""
        cdef uint16_t recent[1 << RECENT_BITS]  # by the hash of four bytes, where they last began
        cdef const uint8_t* data = value.data
        cdef Py_ssize_t at = 0, noted = 0, count = 0, source = 0, end = 0, match, left
        cdef int bits = min(distance_bits(value.size) + 1, <int>RECENT_BITS)
        cdef int token = 0, size = 0, next_token = 0, part = 0, next_size
        memset(recent, 0, sizeof(uint16_t) << bits)
        while at < value.size:
            if at == end:
                end = part_end(value.size, part)
                part += 1
            left, match, next_size = end - at, 0, 0
            if not size:
                size = self.longest(data + at, left, &token)
            if at and left >= MIN_COPY:
                while noted < at:
                    recent[slot_of(data + noted, bits)] = noted
                    noted += 1
                source = recent[slot_of(data + at, bits)]
                if load_le32(data + source) == load_le32(data + at):
                    match, left = MIN_COPY, min(left, copy_size(FIRST_LEARNT - 1))
                    while match < left and data[source + match] == data[at + match]:
                        match += 1
            if match > size + 1:
                next_size = self.longest(data + at + size, end - at - size, &next_token)
                if match > size + next_size:
                    token = FIRST_COPY + min(match - MIN_COPY, FIRST_LEARNT - FIRST_COPY - 1)
                    while copy_size(token) > match:
                        token -= 1
                    size, next_size = copy_size(token), 0
            steps[count].token, steps[count].start, steps[count].distance = token, at, at - source
            count += 1
            at += size
            token, size = next_token, next_size
        return count
