"""The three coders whose code is a minimax tree: simple, dynamic and length-restricted.

The tree has a leaf for each byte seen, and one for the escape, whose count is always 1. A symbol
seen c times weighs about -log2(i / c). Invariant: the sum of 2**weight over the leaves is at most 1
before each symbol, so the root weighs 0 or less and no codeword is longer than -weight.
"""

from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcpy

cimport cython

from keystore.codec._coders.model cimport BYTES, ESCAPE, Model
from keystore.codec._codewords cimport SYMBOLS, BitReader, BitWriter, shannon_length
from keystore.codec._trees.minimax cimport MinimaxTree, Node

cdef enum:
    RING = 512  # a power of two with room for every symbol


def shannon_lengths(counts):
    """The length of each codeword in Shannon's code for a list of positive counts."""
    total = sum(counts)
    return [shannon_length(count, total) for count in counts]


cdef class TreeModel(Model):
    """Counts, and a tree whose weights follow them."""

    cdef uint64_t counts[SYMBOLS]
    cdef readonly MinimaxTree tree

    def __cinit__(self):
        self.tree = MinimaxTree.__new__(MinimaxTree)

    def __init__(self, counts):
        Model.__init__(self, counts)
        self.counts = [*counts, 1]

    cdef int length(self, uint64_t count) noexcept:
        """The longest codeword that a symbol of this count may have now: minus its weight."""
        return shannon_length(count, self.total)

    cdef void build(self) noexcept:
        cdef Node leaves[SYMBOLS]
        cdef int symbol, size = 0
        for symbol in range(SYMBOLS):
            if self.counts[symbol]:
                leaves[size] = Node(-self.length(self.counts[symbol]), ~symbol)
                size += 1
        self.tree.build(leaves, size)

    cdef int put(self, int symbol, BitWriter writer) except -1:
        return self.tree.put(symbol, writer)

    cdef int get(self, BitReader* reader) noexcept:
        return self.tree.get(reader)

    cpdef Model copy(self):
        cdef TreeModel twin = Model.copy(self)
        memcpy(twin.counts, self.counts, sizeof(self.counts))
        twin.tree.tree = self.tree.tree
        return twin


@cython.final
cdef class SimpleModel(TreeModel):
    """Section II: Shannon's code, built again after every symbol."""

    def __init__(self, counts):
        TreeModel.__init__(self, counts)
        self.build()

    cdef int update(self, int byte) except -1:
        self.counts[byte] += 1
        self.build()
        return 0


cdef struct Queue:
    uint16_t ring[RING]
    unsigned head, tail


cdef inline void enqueue(Queue* queue, int symbol) noexcept:
    queue.ring[queue.tail % RING] = symbol
    queue.tail += 1


cdef inline int dequeue(Queue* queue) noexcept:
    queue.head += 1
    return queue.ring[(queue.head - 1) % RING]


cdef class DynamicModel(TreeModel):
    """Section III: each symbol changes the weights of two leaves at most.

    A weight is set as if n more symbols had been seen. That slack keeps it safe for n more steps,
    and by then the background queue, which visits one leaf a step, has come back to it.
    """

    cdef Queue queue

    def __init__(self, counts):
        TreeModel.__init__(self, counts)
        self.start()

    cdef void start(self) noexcept:
        cdef int symbol
        self.build()
        for symbol in range(SYMBOLS):
            if self.counts[symbol]:
                enqueue(&self.queue, symbol)

    cdef int length(self, uint64_t count) noexcept:
        return shannon_length(count, self.total + BYTES)

    cdef void admit(self, int byte) noexcept:
        """Give a new byte its leaf."""
        self.tree.insert(byte, ESCAPE)
        enqueue(&self.queue, byte)

    @cython.final
    cdef inline void refresh(self, int symbol) noexcept:
        """Bring a leaf's weight up to date."""
        cdef int change = -self.length(self.counts[symbol]) - self.tree.weight(symbol)
        while change > 0:
            self.tree.increment(symbol)
            change -= 1
        while change < 0:
            self.tree.decrement(symbol)
            change += 1

    cdef int update(self, int byte) except -1:
        # In the foreground, the byte just coded.
        if not self.known[byte]:
            self.admit(byte)
        self.counts[byte] += 1
        self.refresh(byte)
        # In the background, the leaf that has waited longest.
        cdef int symbol = dequeue(&self.queue)
        self.refresh(symbol)
        enqueue(&self.queue, symbol)
        return 0

    cpdef Model copy(self):
        cdef DynamicModel twin = TreeModel.copy(self)
        twin.queue = self.queue
        return twin


@cython.final
cdef class RestrictedModel(DynamicModel):
    """Section IV-A: a share 2**-ell of the probability is spread evenly over n symbols.

    So none falls below 2**-ell / n, and no codeword is longer than log2(n) + ell bits. With
    `distinct`, n is not 256 but twice the number of distinct symbols seen, the escape among them.
    """

    cdef int ell, seen
    cdef bint distinct

    def __init__(self, counts, ell, distinct):
        TreeModel.__init__(self, counts)
        self.ell = min(ell, 127)  # any larger shift in `fits` has the same result
        self.distinct = distinct
        self.seen = sum([count > 0 for count in counts])
        self.counts[ESCAPE] = self.seen < BYTES
        self.start()

    cdef int length(self, uint64_t count) noexcept:
        cdef int n = 2 * (self.seen + 1) if self.distinct else BYTES
        cdef uint64_t total = self.total + n
        # Smoothing can add one bit to Shannon's length, and can take many from it.
        cdef int length = min(shannon_length(count, total) + 1, shannon_length(1, n) + self.ell)
        while length and fits(length - 1, count, total, n, self.ell):
            length -= 1
        return length

    cdef void admit(self, int byte) noexcept:
        self.seen += 1
        if self.seen < BYTES:
            DynamicModel.admit(self, byte)
            return
        # With all 256 bytes known the escape is never sent again, so this byte takes over its leaf
        # and its place in the queue.
        self.tree.relabel(ESCAPE, byte)
        self.counts[ESCAPE] = 0
        cdef int i
        for i in range(RING):
            if self.queue.ring[i] == ESCAPE:
                self.queue.ring[i] = byte

    cpdef Model copy(self):
        cdef RestrictedModel twin = DynamicModel.copy(self)
        twin.ell, twin.seen, twin.distinct = self.ell, self.seen, self.distinct
        return twin


cdef inline bint fits(int length, uint64_t count, uint64_t total, uint64_t n, int ell) noexcept:
    """Whether 2**-length <= (1 - 2**-ell) * count / total + 2**-ell / n.

    That is n * (total - scaled) * 2**(ell - length) <= total - even. Either side may be negative.
    `length` is at most Shannon's, and `total` is about 2**54 at most, so nothing overflows.
    """
    cdef uint64_t scaled = count << length, even = n * count
    if total > scaled:
        return total >= even and is_at_most(n * (total - scaled), ell - length, total - even)
    return total >= even or is_at_most(even - total, length - ell, n * (scaled - total))


cdef inline bint is_at_most(uint64_t a, int power, uint64_t b) noexcept:
    """Whether a * 2**power <= b, for a > 0."""
    if power >= 0:
        return power < 64 and a <= b >> power
    return ((a - 1) >> -power if power > -64 else 0) < b
