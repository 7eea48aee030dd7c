from libc.stdint cimport int32_t, uint16_t

cimport cython

from keystore.codec._codewords cimport SYMBOLS, BitReader, BitWriter


cdef enum:
    LIGHTEST = -56  # a leaf weighs from LIGHTEST to 0
    HEAVIEST = 9  # so no root of 257 leaves weighs more than this


cdef struct Node:
    int32_t weight
    int32_t link  # the position of the first child; in a leaf, ~symbol, which is negative


cdef struct Tree:
    int size
    Node nodes[2 * SYMBOLS - 1]
    uint16_t parent[SYMBOLS]  # of positions 2k + 1 and 2k + 2, at index k
    uint16_t leaf[SYMBOLS]  # the position of each symbol
    uint16_t first[HEAVIEST - LIGHTEST + 1]  # the first position no heavier than w, at w - LIGHTEST


@cython.final
cdef class MinimaxTree:
    cdef Tree tree

    cdef void build(self, const Node* leaves, int count) noexcept
    cpdef int weight(self, int symbol) noexcept
    cpdef void increment(self, int symbol) noexcept
    cpdef void decrement(self, int symbol) noexcept
    cpdef void insert(self, int symbol, int like) noexcept
    cpdef void relabel(self, int symbol, int new_symbol) noexcept
    cdef int put(self, int symbol, BitWriter writer) except -1
    cdef int get(self, BitReader* reader) noexcept
