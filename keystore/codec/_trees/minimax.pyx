"""Minimax trees: Golumbic's algorithm, and updates in O(depth) that keep its result.

A minimax tree has the least possible maximum of a leaf's weight plus its depth. A parent weighs
1 more than its heavier child. So if the root weighs 0 or less, a leaf of weight -d is at most
d deep.

Nodes sit in one array with the root at 0. They keep dynamic Huffman coding's sibling property:

- weights never rise along the array, and
- positions 2k + 1 and 2k + 2 are siblings, reached by a 0 and a 1.

Read from the end, such an array is a run of Golumbic's algorithm, so the tree is minimax. Two
subtrees of equal weight can trade places without breaking it, and every update is made of that.

Callers keep leaf weights from LIGHTEST to 0, and name only symbols that are in the tree.
"""

from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport uint64_t
from libc.string cimport memset

cimport cython

from keystore.codec._codewords cimport peek_bits, put_bits


cdef void golumbic(const Node* leaves, int count, Node* nodes) noexcept:
    """Fill 2 * count - 1 nodes, by joining the two lightest roots until one is left."""
    # Sort the leaves into nodes[:count], heaviest first. Of equal leaves, the earliest goes last.
    cdef int ends[1 - LIGHTEST]
    cdef int i
    memset(ends, 0, sizeof(ends))
    for i in range(count):
        ends[-leaves[i].weight] += 1
    for i in range(-LIGHTEST):
        ends[i + 1] += ends[i]
    for i in range(count):
        ends[-leaves[i].weight] -= 1
        nodes[ends[-leaves[i].weight]] = leaves[i]

    # Parents arise in order of weight, so the lightest root is the next leaf or the parent of the
    # next pair. Filling from the end never overtakes the leaves that still wait.
    cdef int position, leaf = count - 1, pair = 2 * count - 3
    for position in range(2 * count - 2, -1, -1):
        if pair > position and (leaf < 0 or nodes[pair].weight + 1 < nodes[leaf].weight):
            nodes[position] = Node(nodes[pair].weight + 1, pair)
            pair -= 2
        else:
            nodes[position] = nodes[leaf]
            leaf -= 1


cdef inline void place(Tree* tree, int position, int link) noexcept:
    """Hang a leaf or a pair of children at a position."""
    tree.nodes[position].link = link
    if link < 0:
        tree.leaf[~link] = position
    else:
        tree.parent[link >> 1] = position


cdef inline void swap(Tree* tree, int a, int b) noexcept:
    """Exchange two subtrees of equal weight."""
    cdef int link = tree.nodes[a].link
    place(tree, a, tree.nodes[b].link)
    place(tree, b, link)


cdef void raise_weight(Tree* tree, int position) noexcept:
    """Add 1 to a node's weight. It first moves to the front of its equals, to keep the order."""
    cdef int weight, front
    while True:
        weight = tree.nodes[position].weight
        front = tree.first[weight - LIGHTEST]
        swap(tree, position, front)
        tree.nodes[front].weight = weight + 1
        tree.first[weight - LIGHTEST] = front + 1
        if front % 2 == 0:  # the root, or a second child: only the first sets a parent's weight
            return
        position = tree.parent[front >> 1]


cdef void lower_weight(Tree* tree, int position) noexcept:
    """Take 1 from a node's weight. It first moves to the back of its equals."""
    cdef int weight, back
    while True:
        weight = tree.nodes[position].weight
        back = tree.first[weight - 1 - LIGHTEST] - 1
        swap(tree, position, back)
        tree.nodes[back].weight = weight - 1
        tree.first[weight - 1 - LIGHTEST] = back
        if back % 2 == 0:
            return
        position = tree.parent[back >> 1]


@cython.final
cdef class MinimaxTree:
    """A dynamic minimax tree, whose leaves are symbols from 0 to 256."""

    def __init__(self, weights):
        """Build the tree for a dict from symbols to weights."""
        cdef Node leaves[SYMBOLS]
        cdef int count = 0
        for symbol, weight in sorted(weights.items()):
            if symbol not in range(SYMBOLS) or not LIGHTEST <= weight <= 0:
                raise ValueError(f"symbol {symbol} or its weight {weight} is out of range")
            leaves[count] = Node(weight, ~symbol)
            count += 1
        if count < 1:
            raise ValueError("a tree needs a leaf")
        self.build(leaves, count)

    cdef void build(self, const Node* leaves, int count) noexcept:
        """Start afresh, with Golumbic's tree for these leaves."""
        cdef Tree* tree = &self.tree
        cdef int position, weight
        golumbic(leaves, count, tree.nodes)
        tree.size = 2 * count - 1
        weight = HEAVIEST
        for position in range(tree.size):
            place(tree, position, tree.nodes[position].link)
            while weight >= tree.nodes[position].weight:
                tree.first[weight - LIGHTEST] = position
                weight -= 1
        for position in range(weight - LIGHTEST + 1):
            tree.first[position] = tree.size

    cpdef int weight(self, int symbol) noexcept:
        return self.tree.nodes[self.tree.leaf[symbol]].weight

    cpdef void increment(self, int symbol) noexcept:
        raise_weight(&self.tree, self.tree.leaf[symbol])

    cpdef void decrement(self, int symbol) noexcept:
        lower_weight(&self.tree, self.tree.leaf[symbol])

    cpdef void insert(self, int symbol, int like) noexcept:
        """Add a leaf of the same weight as the leaf `like`.

        The lightest leaf becomes the parent of itself and the new one, which then gains weight.
        The coders copy the escape, which is never more than a step or two above the lightest.
        """
        cdef Tree* tree = &self.tree
        cdef int i, last = tree.size - 1
        cdef Node lightest = tree.nodes[last]
        tree.nodes[last + 1].weight = tree.nodes[last + 2].weight = lightest.weight
        place(tree, last + 1, lightest.link)
        place(tree, last + 2, ~symbol)
        place(tree, last, last + 1)
        tree.size += 2
        for i in range(lightest.weight - LIGHTEST):
            tree.first[i] = tree.size
        raise_weight(tree, last)
        while self.weight(symbol) < self.weight(like):
            self.increment(symbol)

    cpdef void relabel(self, int symbol, int new_symbol) noexcept:
        """Hand a leaf to another symbol: an insertion and a removal in one."""
        place(&self.tree, self.tree.leaf[symbol], ~new_symbol)

    cdef int put(self, int symbol, BitWriter writer) except -1:
        """Write the path from the root to a leaf. It is found from the leaf up."""
        cdef int position = self.tree.leaf[symbol], length = 0
        cdef uint64_t bits = 0
        while position:
            bits |= <uint64_t>((position - 1) & 1) << length
            length += 1
            position = self.tree.parent[(position - 1) >> 1]
        return put_bits(writer, bits, length)

    cdef int get(self, BitReader* reader) noexcept:
        """Follow bits from the root to a leaf. The tree is full, so any bits reach one."""
        cdef uint64_t window = peek_bits(reader)
        cdef int link = self.tree.nodes[0].link, length = 0
        while link >= 0:
            link = self.tree.nodes[link + (window >> 63)].link
            window <<= 1
            length += 1
        reader.position += length
        return ~link

    def nodes(self):
        """The array, as (weight, link) pairs."""
        return [(node.weight, node.link) for node in self.tree.nodes[:self.tree.size]]


def minimax_codewords(weights):
    """The paths to the leaves of Golumbic's tree, for a list of any number of weights."""
    cdef int i, count = len(weights)
    if not LIGHTEST <= min(weights) <= max(weights) <= 0:
        raise ValueError(f"weights must be from {LIGHTEST} to 0")
    cdef Node* leaves = <Node*>PyMem_Malloc(3 * sizeof(Node) * count)
    if leaves == NULL:
        raise MemoryError
    cdef Node* nodes = leaves + count
    try:
        for i in range(count):
            leaves[i] = Node(weights[i], ~i)
        golumbic(leaves, count, nodes)
        paths = {0: ""}  # by link: a position, or ~index for a leaf
        for i in range(2 * count - 1):
            path, link = paths.pop(i), nodes[i].link
            if link < 0:
                paths[link] = path
            else:
                paths[link], paths[link + 1] = path + "0", path + "1"
        return [paths[~i] for i in range(count)]
    finally:
        PyMem_Free(leaves)
