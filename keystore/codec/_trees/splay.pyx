"""The augmented splay tree of partial sums, and Mehlhorn's codeword for one of its intervals.

A node holds a symbol that has occurred, its count, and the sum of the counts in its subtree.
Nodes live in one array and link by index. Node 0 is the null node, whose sum stays 0.

Symbol `a` owns an interval of width count(a) + 1, so that unseen symbols have one too. The
intervals of n symbols tile [0, total() + n) in symbol order.
"""

from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.string cimport memcpy, memset

cimport cython

from keystore._support.buffer cimport shifted_quotient
from keystore.codec._codewords cimport shannon_length

cdef enum:
    MAX_SYMBOL = 1023


cdef int reserve(SplayTree tree, int capacity) except -1:
    if capacity > tree.capacity:
        nodes = <Node*>PyMem_Realloc(tree.nodes, capacity * sizeof(Node))
        if nodes == NULL:
            raise MemoryError
        tree.nodes = nodes
        tree.capacity = capacity
    return 0


cdef inline void link(Node* nodes, int parent, int side, int child) noexcept:
    nodes[parent].child[side] = child
    nodes[child].parent = parent  # the null node's links are written but never followed


@cython.final
cdef class SplayTree:
    """Counts of symbols, with partial sums. One of probability p costs O(log 1/p) amortised."""

    def __cinit__(self):
        reserve(self, 4)
        memset(self.nodes, 0, sizeof(Node))
        self.size = 1

    def __dealloc__(self):
        PyMem_Free(self.nodes)

    cdef void splay(self, int x) noexcept:
        """Lift node x to the root, two levels a step.

        Zig-zig and zig-zag differ only in which node adopts the grandparent, so they share one
        path: a branch between them cannot be predicted, and would cost more than the step.
        """
        cdef Node* n = self.nodes
        cdef int p = n[x].parent, top = x, g, above, side, p_side, adopter, moved
        cdef uint64_t top_sum = n[x].sum, p_sum, g_sum, gained, zig_zig
        # x has taken the place of the node `top`, whose subtree summed to `top_sum`. To save
        # writes, p still names `top` as its child, and x gets its new sum only at the end.
        while p:
            g = n[p].parent
            side = n[p].child[1] == top
            p_sum = n[p].sum
            moved = n[x].child[1 - side]
            link(n, p, side, moved)
            link(n, x, 1 - side, p)
            n[p].sum = p_sum - top_sum + n[moved].sum
            if not g:
                top_sum = p_sum
                break
            above = n[g].parent
            p_side = n[g].child[1] == p
            g_sum = n[g].sum
            zig_zig = -<uint64_t>(side == p_side)
            adopter = x ^ ((x ^ p) & zig_zig)
            moved = n[adopter].child[1 - p_side]
            link(n, g, p_side, moved)
            link(n, adopter, 1 - p_side, g)
            gained = g_sum - p_sum
            n[g].sum = gained + n[moved].sum
            n[p].sum += gained & zig_zig
            p, top, top_sum = above, g, g_sum
        n[x].parent = 0
        n[x].sum = top_sum
        self.root = x

    cdef int _insert(self, int parent, int symbol) except -1:
        cdef int x = self.size
        if x == self.capacity:
            reserve(self, 2 * x)
        self.size += 1
        memset(self.nodes + x, 0, sizeof(Node))
        self.nodes[x].symbol = symbol
        self.nodes[x].parent = parent
        self.nodes[parent].child[symbol > self.nodes[parent].symbol] = x
        return x

    cpdef int add(self, int symbol, uint64_t amount) except -1:
        """Raise a symbol's count, and splay its node to the root."""
        if not 0 <= symbol <= MAX_SYMBOL:
            raise ValueError(f"symbol {symbol} is outside 0 to {MAX_SYMBOL}")
        cdef Node* n = self.nodes
        cdef int x = self.root, p = 0
        while x and n[x].symbol != symbol:
            p = x
            x = n[x].child[symbol > n[x].symbol]
        if not x:
            x = self._insert(p, symbol)
            n = self.nodes
        if x != self.root:
            self.splay(x)
        n[x].count += amount  # at the root, no other sum includes it
        n[x].sum += amount
        return 0

    cpdef uint64_t total(self) noexcept:
        """The sum of all counts."""
        return self.nodes[self.root].sum

    cpdef Interval interval(self, int symbol) noexcept:
        """The partial-sum query: where a symbol's interval starts, and its width."""
        cdef Node* n = self.nodes
        cdef int x = self.root
        cdef uint64_t below = 0
        while x and n[x].symbol != symbol:
            if symbol > n[x].symbol:
                below += n[x].sum - n[n[x].child[1]].sum
            x = n[x].child[symbol > n[x].symbol]
        if x:
            below += n[n[x].child[0]].sum
        return Interval(below + symbol, n[x].count + 1)

    cpdef int find(self, uint64_t point) noexcept:
        """The inverse query: the symbol whose interval holds `point`."""
        cdef Node* n = self.nodes
        cdef int x = self.root
        cdef uint64_t left, start, right
        while x:  # the counts of the symbols before x's subtree have been subtracted from `point`
            left = n[n[x].child[0]].sum
            start = left + n[x].symbol
            if point - start <= n[x].count:
                return n[x].symbol
            right = point > start
            point -= (left + n[x].count) & -right
            x = n[x].child[right]
        return <int>point

    def depths(self):
        """Each symbol's distance from the root."""
        found, level = {}, [self.root] if self.root else []
        for depth in range(self.size):
            found.update({self.nodes[x].symbol: depth for x in level})
            level = [child for x in level for child in self.nodes[x].child if child]
        return found

    cdef void read_counts(self, uint64_t* counts, int symbols) noexcept:
        """Write the counts of symbols 0 to `symbols` - 1."""
        cdef int x
        memset(counts, 0, symbols * sizeof(uint64_t))
        for x in range(1, self.size):
            if self.nodes[x].symbol < symbols:
                counts[self.nodes[x].symbol] = self.nodes[x].count

    cdef int assign(self, SplayTree other) except -1:
        """Become a copy of `other`."""
        reserve(self, other.size)
        memcpy(self.nodes, other.nodes, other.size * sizeof(Node))
        self.size = other.size
        self.root = other.root
        return 0


cpdef Codeword midpoint_codeword(Interval interval, uint64_t total) noexcept:
    """The first ceil(log2(total / width)) + 1 bits of an interval's midpoint, as a share of total.

    Needs 1 <= width <= total < 2**62.
    """
    cdef int log = shannon_length(interval.width, total)
    cdef uint64_t twice_middle = 2 * interval.start + interval.width
    return Codeword(shifted_quotient(twice_middle, log, total), log + 1)
