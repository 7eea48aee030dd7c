"""Moffat's cumulative table: symbols in order of falling count, with partial sums.

Ranks start at 1. `sums[r]` covers the counts of ranks r to r + low(r) - 1, where low(r) is the
lowest set bit of r. That is a Fenwick tree that faces forward: ranks 1, 2, 4, 8... head ever
longer runs, so an operation on rank r takes O(log r) steps, whatever the size of the table.
A symbol of probability p has a rank of 1/p at most.
"""

from libc.stdint cimport uint16_t, uint64_t

from keystore.codec._codewords cimport SYMBOLS


cdef struct Table:
    int size
    uint16_t rank[SYMBOLS]  # by symbol
    uint16_t symbol[SYMBOLS + 1]  # by rank
    uint64_t count[SYMBOLS + 1]  # by rank
    uint64_t sums[2 * SYMBOLS]


cdef struct Entry:
    int rank
    uint64_t before  # the sum of the counts of all earlier ranks


cdef inline void add_at(Table* table, int rank, uint64_t amount) noexcept:
    table.count[rank] += amount
    while rank:
        table.sums[rank] += amount
        rank &= rank - 1


cdef inline void append(Table* table, int symbol, uint64_t count) noexcept:
    """Add a symbol whose count is no higher than any other."""
    table.size += 1
    table.rank[symbol] = table.size
    table.symbol[table.size] = symbol
    add_at(table, table.size, count)


cdef inline void increment(Table* table, int symbol) noexcept:
    """Count a symbol. It first trades places with the first of its equals, to keep the order."""
    cdef int rank = table.rank[symbol], low = 1, front = rank, middle
    cdef uint64_t count = table.count[rank]
    if table.count[rank - 1] == count:
        while low < front:
            middle = (low + front) >> 1
            if table.count[middle] == count:
                front = middle
            else:
                low = middle + 1
        table.symbol[rank] = table.symbol[front]
        table.rank[table.symbol[rank]] = rank
        table.symbol[front] = symbol
        table.rank[symbol] = front
    add_at(table, front, 1)


cdef inline uint64_t sum_before(const Table* table, int rank) noexcept:
    """Add whole runs up to the one that holds `rank`, then take away that one's tail."""
    cdef uint64_t total = 0
    cdef int run = 1
    while run <= rank:
        total += table.sums[run]
        run *= 2
    while rank < run:
        total -= table.sums[rank]
        rank += rank & -rank
    return total


cdef inline Entry search(const Table* table, uint64_t point) noexcept:
    """The last rank with at most `point` before it. Needs a point below the sum of all counts."""
    cdef int rank = 1
    cdef uint64_t end = table.sums[1], middle, beyond
    while end <= point:
        rank *= 2
        end += table.sums[rank]
    # Halve the run. Its second half starts at rank + step, and ends where the whole does.
    cdef int step = rank >> 1
    while step:
        middle = end - table.sums[rank + step]
        beyond = -<uint64_t>(middle <= point)  # a mask, as a branch here cannot be predicted
        rank += step & beyond
        end = middle + ((end - middle) & beyond)
        step >>= 1
    return Entry(rank, end - table.count[rank])
