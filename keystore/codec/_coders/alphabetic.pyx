"""The paper's section IV-B: Mehlhorn's code, with its partial sums in an augmented splay tree.

Each byte owns an interval as wide as its count plus 1, so there is no escape. Its codeword is the
leading bits of the interval's midpoint. Invariant: whatever bits follow a codeword, the binary
fraction that they spell together stays inside that interval.

A byte's node is splayed before its partial sum is read, which then lies at the root. Searching down
for the node costs more than the splay, so two tables remember where nodes are. They are only hints:
neither they nor the tree's shape affect a codeword.
"""

from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcpy, memset

cimport cython

from keystore._support.buffer cimport high_product
from keystore.codec._coders.model cimport BYTES, INVALID, Model
from keystore.codec._codewords cimport WORD, BitReader, BitWriter, peek_bits, put_bits
from keystore.codec._trees.splay cimport Codeword, SplayTree, midpoint_codeword

cdef enum:
    GUESS_BITS = 10


@cython.final
cdef class AlphabeticModel(Model):
    cdef SplayTree tree
    cdef uint16_t node[BYTES]  # each byte's node, or 0
    cdef uint16_t guess[1 << GUESS_BITS]  # the node last decoded from these leading bits, or 0

    def __cinit__(self):
        self.tree = SplayTree.__new__(SplayTree)

    def __init__(self, counts):
        Model.__init__(self, counts)
        memset(self.known, True, BYTES)
        for byte in sorted(range(BYTES), key=counts.__getitem__):  # the commonest ends at the root
            if counts[byte]:
                self.tree.add(byte, counts[byte])
                self.node[byte] = self.tree.root

    cdef inline uint64_t all_widths(self) noexcept:
        """The width of all the intervals together: i - 1 + n."""
        return self.total - 1 + BYTES

    cdef int put(self, int symbol, BitWriter writer) except -1:
        if self.node[symbol]:
            self.tree.splay(self.node[symbol])
        cdef Codeword codeword = midpoint_codeword(self.tree.interval(symbol), self.all_widths())
        return put_bits(writer, codeword.bits, codeword.length)

    cdef int get(self, BitReader* reader) noexcept:
        cdef uint64_t window = peek_bits(reader) >> (64 - WORD)
        cdef uint64_t point = high_product(window << (64 - WORD), self.all_widths())
        cdef uint16_t* guess = &self.guess[window >> (WORD - GUESS_BITS)]
        if guess[0]:
            self.tree.splay(guess[0])
        cdef int symbol = self.tree.find(point)
        guess[0] = self.node[symbol]
        if guess[0]:
            self.tree.splay(guess[0])
        cdef Codeword codeword = midpoint_codeword(self.tree.interval(symbol), self.all_widths())
        if window >> (WORD - codeword.length) != codeword.bits:
            reader.position += WORD
            return INVALID
        reader.position += codeword.length
        return symbol

    cdef int update(self, int byte) except -1:
        self.tree.add(byte, 1)
        self.node[byte] = self.tree.root
        return 0

    cpdef Model copy(self):
        cdef AlphabeticModel twin = Model.copy(self)
        twin.tree.assign(self.tree)
        memcpy(twin.node, self.node, sizeof(self.node))
        return twin
