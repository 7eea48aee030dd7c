from libc.stdint cimport uint16_t, uint64_t

cimport cython

from keystore.codec._codewords cimport Interval


cdef struct Node:
    uint64_t count
    uint64_t sum  # of the counts in this node's subtree
    uint16_t child[2]
    uint16_t parent
    uint16_t symbol


cdef struct Codeword:
    uint64_t bits
    int length


@cython.final
cdef class SplayTree:
    cdef Node* nodes
    cdef int size, capacity, root

    cdef void splay(self, int x) noexcept
    cdef int _insert(self, int parent, int symbol) except -1
    cpdef int add(self, int symbol, uint64_t amount) except -1
    cpdef uint64_t total(self) noexcept
    cpdef Interval interval(self, int symbol) noexcept
    cpdef int find(self, uint64_t point) noexcept
    cdef void read_counts(self, uint64_t* counts, int symbols) noexcept
    cdef int assign(self, SplayTree other) except -1


cpdef Codeword midpoint_codeword(Interval interval, uint64_t total) noexcept
