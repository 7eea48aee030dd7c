"""The `context` key codec: a range coder over a snapshot's partial sums.

Read a code as a fraction in [0, 1). Each symbol narrows an interval to its column's share, and
the code is the shortest byte string inside the last one. Distinct keys end in disjoint intervals,
in key order, so codes sort as keys do.

The interval is `low` and `width` in a window of 32 bits. One step is

    unit = width >> 16;  low += unit * partial sum;  width = unit * the column's width

and while `width` is below 2**24 the window moves on by a byte. In a column of several bytes a
second step follows, with unit = width // their number. A code's missing bytes read as zero.

A damaged code can run on without reaching end-of-key, so a code of n bytes may stand for at most
max(65536, 256 n) bytes of key. The encoder pads the codes of longer keys with zeros to match.

rows.pyx lays out the partial sums. encoder.pyx, lockstep.pyx and decoder.pyx take the steps.
"""

from keystore._support.buffer cimport Buffer, Span, shared_prefix
from keystore.codec._keys.decoder cimport decode
from keystore.codec._keys.encoder cimport RangeEncoder
from keystore.codec._keys.kernel cimport KeyKernel, point_at_codes
from keystore.codec._keys.lockstep cimport encode_in_lockstep
from keystore.codec._keys.rows cimport Rows, has_avx2
from keystore.codec._keys.shape cimport Shape


cdef bint are_neighbours(const Span* keys, int count) noexcept:
    """Whether keys share most of their bytes with the one before, to judge by a few of them."""
    cdef Py_ssize_t i = 1, shared = 0, total = 0
    if count < 4:
        return False
    while i < count:
        shared += shared_prefix(keys[i - 1], keys[i])
        total += keys[i].size
        i += 1 + count // 8
    return 3 * shared > 2 * total


cdef class ContextKernel(KeyKernel):
    cdef Rows rows
    cdef RangeEncoder encoder
    cdef bint vectors

    def __cinit__(self, bytes shape not None, bytes levels not None, bint vectors=True):
        self.rows = Rows(Shape(shape), levels)
        self.vectors = vectors and has_avx2()
        self.encoder = RangeEncoder(self.rows)
        self.memory = self.rows.memory + self.encoder.memory

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1:
        return self.encoder.encode_into(key, out, fewest_bits)

    cdef int encode_spans(self, Span* spans, int count, Buffer scratch, bint fewest_bits) except -1:
        scratch.size = 0
        if are_neighbours(spans, count):
            self.encoder.encode_neighbours(spans, count, scratch, fewest_bits)
        elif self.vectors:
            encode_in_lockstep(self.encoder, spans, count, scratch, fewest_bits)
        else:
            return KeyKernel.encode_spans(self, spans, count, scratch, fewest_bits)
        point_at_codes(spans, count, scratch)
        return 0

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1:
        return decode(self.rows, spans, count, scratch, ascending, self.vectors)
