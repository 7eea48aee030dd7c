"""The paper's section IV-C: Krause's code for letters of unequal cost, on Moffat's table.

Symbols lie on a line in order of falling count, each as wide as its count. A codeword homes in on
the point where its symbol starts. Each letter keeps one part of the interval, in proportion to
exp(-cost * C), with the cheap letter's part first. The codeword ends once the interval is no wider
than the symbol. Invariant: it then holds no other symbol's start, so the code is prefix-free.

Everything is in fixed point. The line is stretched to fill 64 bits, and `share` is the cheap
letter's part of 2**64. A share of 0 selects the unary code instead: see costs.py.
"""

from libc.stdint cimport uint64_t

cimport cython

from keystore._support.buffer cimport high_product, leading_zeros
from keystore.codec._coders.model cimport INVALID, Model
from keystore.codec._codewords cimport WORD, BitReader, BitWriter, Interval, peek_bits, put_bits
from keystore.codec._trees.moffat cimport Entry, Table, append, increment, search, sum_before


cdef struct Letters:
    uint64_t share
    int cheap  # 0 or 1


cdef inline uint64_t cheap_width(Interval part, Letters letters) noexcept:
    """From 1 to width - 1, for a width of 2 or more, since the share is at least a half."""
    return high_product(part.width, letters.share)


cdef inline Interval narrow(Interval part, uint64_t cut, uint64_t dear) noexcept:
    """What lies before the cut, or if `dear` is 1 what lies after it. Takes no branch."""
    return Interval(part.start + (cut & -dear), cut + ((part.width - 2 * cut) & -dear))


cdef int put_codeword(
    BitWriter writer, Letters letters, Entry entry, uint64_t count, uint64_t total
) except -1:
    cdef int stretch = leading_zeros(total), length = 0
    cdef uint64_t point = entry.before << stretch, bits = 0, cut, dear
    cdef Interval part = Interval(0, total << stretch)
    if not letters.share:
        for _ in range(entry.rank - 1):
            put_bits(writer, letters.cheap, 1)
        return put_bits(writer, 1 - letters.cheap, 1)
    while part.width > count << stretch:
        cut = cheap_width(part, letters)
        dear = point - part.start >= cut
        part = narrow(part, cut, dear)
        bits = bits << 1 | (dear ^ letters.cheap)
        length += 1
        if length == WORD:
            put_bits(writer, bits, length)
            bits = length = 0
    return put_bits(writer, bits, length)


@cython.final
cdef class KrauseModel(Model):
    cdef Table table
    cdef Letters letters

    def __init__(self, counts, share, cheap):
        Model.__init__(self, counts)
        self.letters = Letters(share, cheap)
        counts = [*counts, 1]
        for symbol in sorted(range(len(counts)), key=counts.__getitem__, reverse=True):
            if counts[symbol]:
                append(&self.table, symbol, counts[symbol])

    cdef int put(self, int symbol, BitWriter writer) except -1:
        cdef int rank = self.table.rank[symbol]
        cdef Entry entry = Entry(rank, sum_before(&self.table, rank))
        return put_codeword(writer, self.letters, entry, self.table.count[rank], self.total)

    cdef int get(self, BitReader* reader) noexcept:
        """Follow the letters, with the first symbol that starts in the interval as the candidate.

        No later symbol is wider, so no codeword can end before the candidate's would.
        """
        if not self.letters.share:
            return self.get_unary(reader)
        cdef int stretch = leading_zeros(self.total), length = 0
        cdef uint64_t window = peek_bits(reader), width
        cdef Interval part = Interval(0, self.total << stretch)
        cdef Entry candidate = Entry(1, 0)
        while True:
            width = self.table.count[candidate.rank] << stretch
            while part.width > width:
                part = narrow(
                    part, cheap_width(part, self.letters), window >> 63 ^ self.letters.cheap
                )
                window <<= 1
                reader.position += 1
                length += 1
                if length == WORD:
                    window, length = peek_bits(reader), 0
            if (candidate.before << stretch) - part.start < part.width:
                return self.table.symbol[candidate.rank]
            if candidate.before << stretch >= part.start:
                return INVALID  # the interval ends before its first symbol
            candidate = search(&self.table, (part.start - 1) >> stretch)
            candidate.before += self.table.count[candidate.rank]
            candidate.rank += 1
            if candidate.rank > self.table.size:
                return INVALID

    cdef int get_unary(self, BitReader* reader) noexcept:
        cdef int rank, letter
        for rank in range(1, self.table.size + 1):
            letter = peek_bits(reader) >> 63
            reader.position += 1
            if letter != self.letters.cheap:
                return self.table.symbol[rank]
        return INVALID

    cdef int update(self, int byte) except -1:
        if self.known[byte]:
            increment(&self.table, byte)
        else:
            append(&self.table, byte, 1)
        return 0

    cpdef Model copy(self):
        cdef KrauseModel twin = Model.copy(self)
        twin.table = self.table
        twin.letters = self.letters
        return twin


def krause_codewords(counts, share, cheap):
    """The codewords for a list of positive counts in falling order."""
    cdef BitWriter writer = BitWriter()
    cdef Entry entry = Entry(1, 0)
    total, codewords = sum(counts), []
    for count in counts:
        put_codeword(writer, Letters(share, cheap), entry, count, total)
        codewords.append(writer.take_text())
        entry = Entry(entry.rank + 1, entry.before + count)
    return codewords
