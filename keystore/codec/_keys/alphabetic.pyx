"""The `alphabetic` key codec: the paper's codewords, for counts that no longer change.

Symbol 0 is end-of-key, and byte b is symbol b + 1. A code is the codewords of a key's bytes and
of end-of-key, joined and padded with zero bits. Codewords are prefix-free and ascend with their
symbols, so codes sort as keys do.

Training counts every symbol in a splay tree. The snapshot is that tree's 257 counts as LEB128,
summing to less than 2**35. Loading puts them in a tree again, and makes a table of codewords from
its partial sums. Encoding and decoding use only the table.
"""

from libc.stdint cimport uint8_t, uint16_t, uint64_t
from libc.string cimport memcpy, memset

from keystore._support.buffer cimport (
    Buffer, Span, append_varint, as_bytes, bytes_of, contents, load_be64, span_of, store_be64,
    take_varint,
)
from keystore.codec._codewords cimport SYMBOLS
from keystore.codec._keys.kernel cimport KeyKernel, not_a_code, reserve
from keystore.codec._trees.splay cimport Codeword, SplayTree, midpoint_codeword

from keystore._errors import CorruptionError
from keystore._support.steps import STEP

cdef enum:
    TABLE_BITS = 10

cdef uint64_t MAX_TOTAL = <uint64_t>1 << 35  # keeps a codeword within 37 bits


def count_symbols(keys):
    """Count the keys' symbols in a splay tree, in steps. Return the counts as a snapshot."""
    cdef SplayTree tree = SplayTree()
    cdef Buffer out = Buffer()
    cdef uint64_t counts[SYMBOLS]
    cdef Span span
    cdef Py_ssize_t i, work = 0, step = STEP
    for key in keys:
        data = as_bytes(key, "a key")
        span = span_of(data)
        if tree.total() + span.size + 1 >= MAX_TOTAL:
            break
        for i in range(span.size):
            tree.add(span.data[i] + 1, 1)
        tree.add(0, 1)
        work += 20 * (span.size + 1)
        if work >= step:
            yield work
            work = 0
    yield work
    tree.read_counts(counts, SYMBOLS)
    for i in range(SYMBOLS):
        append_varint(out, counts[i])
    return bytes_of(contents(out))


cdef class AlphabeticKernel(KeyKernel):
    cdef uint64_t words[SYMBOLS]  # codewords, aligned to the top bit
    cdef uint8_t lengths[SYMBOLS]
    cdef uint16_t first[1 << TABLE_BITS]  # where the search starts, by a code's next bits

    def __cinit__(self, bytes snapshot not None):
        cdef SplayTree tree = SplayTree()
        cdef Span span = span_of(snapshot)
        cdef const uint8_t* at = span.data
        cdef Codeword word
        cdef int symbol
        cdef uint64_t top
        cdef Py_ssize_t count
        for symbol in range(SYMBOLS):
            count = take_varint(&at, span.data + span.size)
            if count < 0 or tree.total() + count >= MAX_TOTAL:
                raise CorruptionError(f"key snapshot: bad count for symbol {symbol}")
            tree.add(symbol, count)
        if at != span.data + span.size:
            raise CorruptionError("key snapshot: bytes follow the counts")
        for symbol in range(SYMBOLS):
            word = midpoint_codeword(tree.interval(symbol), tree.total() + SYMBOLS)
            self.words[symbol] = word.bits << (64 - word.length)
            self.lengths[symbol] = word.length
        symbol = 0
        for top in range(<uint64_t>1 << TABLE_BITS):
            while symbol < SYMBOLS - 1 and self.words[symbol + 1] <= top << (64 - TABLE_BITS):
                symbol += 1
            self.first[top] = symbol

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1 nogil:
        cdef uint8_t* at = reserve(out, 5 * (key.size + 1))
        cdef uint64_t pending = 0
        cdef int held = 0, symbol
        cdef Py_ssize_t i
        for i in range(key.size + 1):
            symbol = key.data[i] + 1 if i < key.size else 0
            pending |= self.words[symbol] >> held
            held += self.lengths[symbol]
            store_be64(at, pending)
            at += held >> 3
            pending <<= held & ~7
            held &= 7
        out.size = at - out.data + (held > 0)
        return 0

    cdef int decode_spans(
        self, Span* spans, int count, Buffer scratch, bint ascending
    ) except -1 nogil:
        cdef Py_ssize_t need = 0
        cdef int i
        for i in range(count):
            need += 9 * spans[i].size + 8  # a padded copy of the code, and a byte for each bit
        scratch.size = 0
        reserve(scratch, need)
        for i in range(count):
            self._decode(spans + i, scratch)
        return 0

    cdef int _decode(self, Span* span, Buffer scratch) except -1 nogil:
        cdef Span code = span[0]
        cdef const uint8_t* padded = scratch.data + scratch.size
        memcpy(scratch.data + scratch.size, code.data, code.size)
        scratch.size += code.size
        memset(scratch.data + scratch.size, 0, 8)
        cdef uint8_t* key = scratch.data + scratch.size + 8
        cdef Py_ssize_t size = 0, bit = 0
        cdef uint64_t window
        cdef int symbol
        while True:
            window = load_be64(padded + (bit >> 3)) << (bit & 7)
            symbol = self.first[window >> (64 - TABLE_BITS)]
            while symbol < SYMBOLS - 1 and self.words[symbol + 1] <= window:
                symbol += 1
            bit += self.lengths[symbol]
            if (window ^ self.words[symbol]) >> (64 - self.lengths[symbol]) or bit > 8 * code.size:
                not_a_code()
            if symbol == 0:
                scratch.size += 8 + size
                span[0] = Span(key, size)
                return 0
            key[size] = symbol - 1
            size += 1
