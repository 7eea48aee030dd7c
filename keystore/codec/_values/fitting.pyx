"""Fit the tables of a token code to the counts of pairs. `token_code` describes the tables.

Tokens with like followers are first gathered into classes. Each token's table then keeps the
followers that repay their place in the snapshot, and hands the counts of the others down to its
class. The classes do the same, and what they leave makes the base table.
"""

from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libc.stdlib cimport qsort
from libc.string cimport memset

cimport cython

from keystore._support.buffer cimport Buffer, append_varint, bytes_of, contents
from keystore.codec._values.pairs cimport BIT, Pair, Pairs, log2
from keystore.codec._values.token_code cimport MAX_CLASSES, MAX_CODE_BITS
from keystore.codec._values.tokens cimport zeros

cdef enum:
    ONE = 16  # an occurrence. Counts have fractions, as each gives up a share to unseen pairs.
    ESCAPE = 0xFFFF
    DISCOUNT = 14  # that share, in a token's table
    CLASS_DISCOUNT = 10  # and in a class's
    FREQUENT = 4  # occurrences of a pair
    ENTRY_BITS = 14  # about what an entry of a table takes in the deflated snapshot
    ESCAPE_COST = 2 * BIT  # a charge for the decoder's extra step, which trades size for speed
    MAX_TABLE_BITS = 11


cdef struct Leaf:
    int64_t count
    int32_t token, bits


cdef int by_count(const void* a, const void* b) noexcept nogil:
    cdef int64_t more = (<Leaf*>a).count - (<Leaf*>b).count
    return (more > 0) - (more < 0) if more else by_token(a, b)


cdef int by_token(const void* a, const void* b) noexcept nogil:
    return (<Leaf*>a).token - (<Leaf*>b).token


cdef void huffman(Leaf* leaves, int count, int limit, int64_t* work) noexcept:
    """Give two or more leaves the lengths of a complete code. `work` has 4 numbers for each.

    While a length is over the limit, the rarest leaves are treated as more common.
    """
    cdef int64_t* weights = work
    cdef int64_t* parents = work + 2 * count  # which then become depths
    cdef int64_t floor = 0
    cdef int leaf, inner, node, child, _side
    qsort(leaves, count, sizeof(Leaf), by_count)
    while True:
        for leaf in range(count):
            weights[leaf] = max(leaves[leaf].count, floor)
        leaf, inner = 0, count
        for node in range(count, 2 * count - 1):
            weights[node] = 0
            for _side in range(2):
                if leaf < count and (inner == node or weights[leaf] <= weights[inner]):
                    child, leaf = leaf, leaf + 1
                else:
                    child, inner = inner, inner + 1
                weights[node] += weights[child]
                parents[child] = node
        parents[2 * count - 2] = 0
        for node in range(2 * count - 3, -1, -1):
            parents[node] = parents[parents[node]] + 1
        if parents[0] <= limit:
            break
        floor = max(floor + floor // 4 + 1, weights[2 * count - 2] >> (limit + 1))
    for leaf in range(count):
        leaves[leaf].bits = parents[leaf]


@cython.final
cdef class Fitting:
    cdef Pairs pairs
    cdef int tokens, classes, fitted
    cdef int64_t price  # of an entry of a table, as a cost in the sample
    cdef list memory
    cdef uint8_t* class_of
    cdef int64_t* counts  # for each class and then for the base, those of all tokens
    cdef int32_t* costs  # for each token, in each class and then in the base
    cdef Leaf* leaves
    cdef int64_t* work
    cdef Buffer sizes, gaps, lengths

    def __cinit__(self, Pairs pairs not None, int classes, double weight):
        """Each value of the sample stands for `weight` values."""
        if not 1 <= classes <= MAX_CLASSES:
            raise ValueError(f"there cannot be {classes} classes")
        cdef Py_ssize_t cells = pairs.tokens * (classes + 1)
        self.pairs, self.tokens, self.classes = pairs, pairs.tokens, classes
        self.price = <int64_t>(ENTRY_BITS * BIT * ONE / weight)
        self.memory = []
        self.class_of = <uint8_t*>zeros(self.memory, self.tokens + 1)
        self.counts = <int64_t*>zeros(self.memory, cells * sizeof(int64_t))
        self.costs = <int32_t*>zeros(self.memory, cells * sizeof(int32_t))
        self.leaves = <Leaf*>zeros(self.memory, 2 * (self.tokens + 1) * sizeof(Leaf))
        self.work = <int64_t*>zeros(self.memory, 4 * (self.tokens + 1) * sizeof(int64_t))
        self.sizes, self.gaps, self.lengths = Buffer(), Buffer(), Buffer()

    cdef void count_classes(self) noexcept:
        """A frequent pair counts as a rare one, since its token's own table will have it."""
        cdef int64_t* base = self.counts + self.classes * self.tokens
        cdef Pair pair
        cdef int first
        cdef uint32_t i
        for first in range(self.tokens + 1):
            for i in range(self.pairs.starts[first], self.pairs.starts[first + 1]):
                pair = self.pairs.pairs[i]
                self.counts[self.class_of[first] * self.tokens + pair.token] += (
                    ONE * min(pair.count, <uint32_t>FREQUENT)
                )
                base[pair.token] += ONE

    cdef void estimate_costs(self) noexcept:
        """Each class's counts are discounted, and mixed with those of the base."""
        cdef int64_t* base = self.counts + self.classes * self.tokens
        cdef int64_t* row
        cdef int64_t base_total = 0, total, spare, whole, share
        cdef int token, group
        self.count_classes()
        for token in range(self.tokens):
            base_total += base[token] + ONE // 2
        for group in range(self.classes + 1):
            row, total, spare = self.counts + group * self.tokens, ONE, ONE
            for token in range(self.tokens if group < self.classes else 0):
                total += row[token]
                spare += min(row[token], <int64_t>ONE)
            whole = log2(total * base_total)
            for token in range(self.tokens):
                share = spare * (base[token] + ONE // 2)
                if group < self.classes:
                    share += max(row[token] - ONE, 0) * base_total
                self.costs[token * (self.classes + 1) + group] = whole - log2(share)
        memset(self.counts, 0, (self.classes + 1) * self.tokens * sizeof(int64_t))

    cdef void regroup(self) noexcept:
        """Move each token to the class that codes its followers best."""
        cdef int32_t totals[MAX_CLASSES]
        cdef int32_t* costs
        cdef int first, group, best, times
        cdef uint32_t i
        for first in range(self.tokens + 1):
            memset(totals, 0, self.classes * sizeof(int32_t))
            for i in range(self.pairs.starts[first], self.pairs.starts[first + 1]):
                costs = self.costs + self.pairs.pairs[i].token * (self.classes + 1)
                times = min(self.pairs.pairs[i].count, <uint32_t>FREQUENT)
                for group in range(self.classes):
                    totals[group] += times * costs[group]
            best = 0
            for group in range(self.classes):
                if totals[group] < totals[best]:
                    best = group
            self.class_of[first] = best

    cdef int choose(self, int count, int below, int discount) noexcept:
        """Make a table of the first `count` leaves, and return its size, which may be 0.

        The table's leaves replace them. What it does not code is counted in the table `below`.
        """
        cdef Leaf* leaves = self.leaves
        cdef Leaf* chosen = leaves + self.tokens + 1
        cdef int32_t* costs = self.costs + below
        cdef int64_t* lower = self.counts + below * self.tokens
        cdef int64_t total = 0, escapes, kept, saved, gain, before
        cdef int i, size = 0, _round, stride = self.classes + 1
        for i in range(count):
            total += leaves[i].count
            lower[leaves[i].token] += leaves[i].count
        escapes = total // 2
        # A follower's own codeword must beat the escape, whose count depends on the choice.
        for _round in range(2):
            before, size, escapes = log2(escapes), 0, total
            for i in range(count):
                kept = leaves[i].count - discount
                saved = costs[leaves[i].token * stride] + log2(kept) - before - BIT
                if leaves[i].count > ONE and kept * saved > self.price:
                    chosen[size].count, chosen[size].token = kept, leaves[i].token
                    size += 1
                    escapes -= kept
        if not size:
            return 0
        qsort(chosen, size, sizeof(Leaf), by_count)
        while size >= 1 << (MAX_TABLE_BITS - 1):
            escapes += chosen[0].count
            chosen, size = chosen + 1, size - 1
        chosen[size].count, chosen[size].token = escapes, ESCAPE
        size += 1
        huffman(chosen, size, min(log2(size - 1) // BIT + 2, MAX_TABLE_BITS), self.work)
        gain = -escapes * ESCAPE_COST
        for i in range(size):
            gain -= chosen[i].count * chosen[i].bits * BIT + self.price
            if chosen[i].token != ESCAPE:
                gain += chosen[i].count * costs[chosen[i].token * stride]
        if gain <= 0:
            return 0
        for i in range(size):
            leaves[i] = chosen[i]
            if chosen[i].token != ESCAPE:
                lower[chosen[i].token] -= chosen[i].count
        return size

    cdef int write(self, int size) except -1:
        cdef int i, before = -1
        qsort(self.leaves, size, sizeof(Leaf), by_token)
        append_varint(self.sizes, size)
        for i in range(size):
            append_varint(self.lengths, self.leaves[i].bits)
            if self.leaves[i].token != ESCAPE:
                append_varint(self.gaps, self.leaves[i].token - before - 1)
                before = self.leaves[i].token
        return 0

    def guess_classes(self, bytes classes not None):
        cdef int token
        for token in range(min(len(classes), self.tokens + 1)):
            self.class_of[token] = classes[token] % self.classes
        self.estimate_costs()

    def improve_classes(self):
        self.regroup()
        self.estimate_costs()

    def add_tables(self, int most):
        """Fit the next tables, which have about so many followers. Return whether any are left."""
        while most > 0 and self.fitted <= self.tokens + self.classes + 1:
            most -= 1 + self.add_table(self.fitted)
            self.fitted += 1
        return self.fitted <= self.tokens + self.classes + 1

    cdef int add_table(self, int table) except -1:
        cdef int count = 0, group = table - self.tokens - 1, token
        cdef int64_t* row = self.counts + max(group, 0) * self.tokens
        cdef Pair* pairs
        if group < 0:
            pairs = self.pairs.pairs + self.pairs.starts[table]
            count = self.pairs.starts[table + 1] - self.pairs.starts[table]
            for token in range(count):
                self.leaves[token] = Leaf(ONE * <int64_t>pairs[token].count, pairs[token].token, 0)
            self.write(self.choose(count, self.class_of[table], DISCOUNT))
            return count
        for token in range(self.tokens):
            if row[token] or group == self.classes:
                self.leaves[count] = Leaf(row[token] + (group == self.classes) * ONE // 2, token, 0)
                count += 1
        if group < self.classes:
            self.write(self.choose(count, self.classes, CLASS_DISCOUNT))
        else:
            huffman(self.leaves, count, min(log2(count) // BIT + 3, <int>MAX_CODE_BITS), self.work)
            self.write(count)
        return count

    def sections(self):
        """The classes, and the tables' sizes, gaps and lengths."""
        tables = [bytes_of(contents(part)) for part in (self.sizes, self.gaps, self.lengths)]
        return [self.class_of[: self.tokens + 1], *tables]
