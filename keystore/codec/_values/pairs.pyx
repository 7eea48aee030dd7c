"""How often each token follows each other in a sample. Training works from these counts alone."""

from libc.stdint cimport uint16_t

cimport cython

from keystore._support.buffer cimport Span, leading_zeros, room, span_of
from keystore.codec._values.tokens cimport MAX_CODED, Step, is_copy, zeros

cdef uint16_t FRACTIONS[256]  # log2(1 + i / 256)


cdef void fill_fractions() noexcept:
    """By repeated squaring. Integers make every machine train the same model."""
    cdef uint64_t x
    cdef int i, _bit
    for i in range(256):
        x, FRACTIONS[i] = <uint64_t>(256 + i) << 22, 0
        for _bit in range(8):
            x = x * x >> 30
            FRACTIONS[i] = 2 * FRACTIONS[i] + (x >> 31)
            x >>= x >> 31


fill_fractions()


cdef int64_t log2(uint64_t number) noexcept:
    """In units of 1 / BIT. That of 0 is 0."""
    cdef int shift = leading_zeros(number | 1)
    return (63 - shift) * BIT + FRACTIONS[number << shift >> 55 & 255]


@cython.final
cdef class Pairs:
    """Takes the sample through `add`, and has no counts before `count`."""

    def __cinit__(self, Parser parser not None):
        self.parser, self.tokens, self.text, self.memory = parser, parser.count, Buffer(), []
        self.uses = <uint32_t*>zeros(self.memory, self.tokens * sizeof(uint32_t))
        self.starts = <uint32_t*>zeros(self.memory, (self.tokens + 3) * sizeof(uint32_t))

    def add(self, values):
        cdef Buffer scratch = Buffer()
        cdef Py_ssize_t count, i
        cdef uint16_t* text
        cdef Step* steps
        cdef Span value
        for item in values:
            value = span_of(<bytes?>item)
            value.size = min(value.size, <Py_ssize_t>MAX_CODED)
            steps = <Step*>room(scratch, value.size * sizeof(Step))
            count = self.parser.parse(value, steps)
            text = <uint16_t*>room(self.text, (count + 1) * sizeof(uint16_t))
            text[0] = self.tokens
            for i in range(count):
                text[i + 1] = steps[i].token
            self.text.size += (count + 1) * sizeof(uint16_t)
            self.total += count

    def count(self):
        """Sort the tokens by the one before, and then count the followers of each in turn."""
        if self.pairs != NULL:
            raise ValueError("the pairs are counted already")
        cdef list scratch = []
        cdef const uint16_t* text = <uint16_t*>self.text.data
        cdef Py_ssize_t size = self.text.size // sizeof(uint16_t)
        cdef uint16_t* sorted_text = <uint16_t*>zeros(scratch, self.text.size)
        cdef uint32_t* counts = <uint32_t*>zeros(scratch, self.tokens * sizeof(uint32_t))
        self.pairs = <Pair*>zeros(self.memory, self.total * sizeof(Pair))
        cdef uint32_t* starts = self.starts
        cdef Py_ssize_t i, low = 0, found = 0
        cdef int first
        for i in range(1, size):
            if text[i] != self.tokens:
                starts[text[i - 1] + 2] += 1
                self.uses[text[i]] += 1
        for first in range(self.tokens + 1):
            starts[first + 2] += starts[first + 1]
        for i in range(1, size):
            if text[i] != self.tokens:
                sorted_text[starts[text[i - 1] + 1]] = text[i]
                starts[text[i - 1] + 1] += 1
        for first in range(self.tokens + 1):
            for i in range(low, starts[first + 1]):
                if not counts[sorted_text[i]]:
                    self.pairs[found].token = sorted_text[i]
                    found += 1
                counts[sorted_text[i]] += 1
            for i in range(starts[first], found):
                self.pairs[i].count = counts[self.pairs[i].token]
                counts[self.pairs[i].token] = 0
            low, starts[first + 1] = starts[first + 1], found

    def counts(self):
        """How often each token is used."""
        return [self.uses[i] for i in range(self.tokens)]

    def joins(self, uint32_t least):
        """The pairs of strings that occur at least so often, each as first << 16 | second.

        The best come first: those that occur most often, and least by chance.
        """
        cdef int first
        cdef uint32_t i
        cdef Pair pair
        cdef int64_t surprise, worth
        found = []
        for first in range(self.tokens):
            for i in range(self.starts[first], self.starts[first + 1]):
                pair = self.pairs[i]
                if pair.count >= least and not is_copy(first) and not is_copy(pair.token):
                    surprise = log2(pair.count * self.total)
                    surprise -= log2(<uint64_t>self.uses[first] * self.uses[pair.token])
                    if surprise > 0:
                        worth = log2(pair.count * surprise)
                        found.append(worth << 32 | first << 16 | pair.token)
        found.sort(reverse=True)
        return [<uint32_t><int64_t>join for join in found]
