"""Section IV-B: Mehlhorn's code, with its partial sums in the augmented splay tree.

Each byte owns an interval as wide as its count plus 1, so there is no escape. Its codeword is the
leading bits of the interval's midpoint. Invariant: whatever bits follow a codeword, the binary
fraction that they spell together stays inside that interval.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memset

cimport cython

from keystore.codec._splay cimport Codeword, SplayTree, midpoint_codeword
from keystore.codec._stream cimport (
    BYTES, INVALID, WORD, BitReader, BitWriter, Model, peek_bits, put_bits
)

cdef extern from *:
    ctypedef unsigned long long uint128 "unsigned __int128"


@cython.final
cdef class AlphabeticModel(Model):
    cdef SplayTree tree

    def __cinit__(self):
        self.tree = SplayTree.__new__(SplayTree)

    def __init__(self, counts):
        Model.__init__(self, counts)
        memset(self.known, True, BYTES)
        for byte in sorted(range(BYTES), key=counts.__getitem__):  # the commonest ends at the root
            if counts[byte]:
                self.tree.add(byte, counts[byte])

    cdef inline uint64_t span(self) noexcept:
        """The width of all the intervals together: i - 1 + n."""
        return self.total - 1 + BYTES

    cdef int put(self, int symbol, BitWriter writer) except -1:
        cdef Codeword codeword = midpoint_codeword(self.tree.interval(symbol), self.span())
        return put_bits(writer, codeword.bits, codeword.length)

    cdef int get(self, BitReader* reader) noexcept:
        cdef uint64_t window = peek_bits(reader) >> (64 - WORD)
        cdef int symbol = self.tree.find(<uint64_t>((<uint128>window * self.span()) >> WORD))
        cdef Codeword codeword = midpoint_codeword(self.tree.interval(symbol), self.span())
        if window >> (WORD - codeword.length) != codeword.bits:
            reader.position += WORD
            return INVALID
        reader.position += codeword.length
        return symbol

    cdef int update(self, int byte) except -1:
        return self.tree.add(byte, 1)

    cpdef Model copy(self):
        cdef AlphabeticModel twin = Model.copy(self)
        twin.tree.assign(self.tree)
        return twin
