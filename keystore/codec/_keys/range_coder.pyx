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
Laying out all rows takes as long as thousands of lookups, so the first few keys are encoded without
them, by working out only the rows that they pass through.
"""

from libc.stdint cimport uint8_t, uint16_t, uint64_t

cimport cython

from keystore._support.buffer cimport Buffer, Span, room, shared_prefix
from keystore.codec._keys.decoder cimport decode
from keystore.codec._keys.encoder cimport RangeEncoder, caches_size
from keystore.codec._keys.interval cimport WHOLE, Interval, close, most_bytes, raise_low, set_width
from keystore.codec._keys.kernel cimport KeyKernel, point_at_codes
from keystore.codec._keys.lockstep cimport encode_in_lockstep
from keystore.codec._keys.rows cimport Rows, has_avx2, rows_size
from keystore.codec._keys.shape cimport COLUMN_ROOM, Shape
from keystore.codec._keys.smoothing cimport Smoother

cdef extern from "keystore/codec/_keys/pages.h":
    size_t rows_footprint(size_t size)

cdef enum:
    ROWS_PER_SYMBOL = 8  # that can be laid out in the time that a symbol takes without rows
    MAX_RECURSION = 64  # training makes no context nearly so long


cdef bint are_neighbours(const Span* keys, int count) noexcept nogil:
    """Whether keys share most of their bytes with the one before, to judge by a few of them."""
    cdef Py_ssize_t i = 1, shared = 0, total = 0
    if count < 4:
        return False
    while i < count:
        shared += shared_prefix(keys[i - 1], keys[i])
        total += keys[i].size
        i += 1 + count // 8
    return 3 * shared > 2 * total


cdef void weigh(Shape shape, Smoother smoother, int state, uint16_t* weights) noexcept:
    """Write a state's weights, by way of those of its ancestors."""
    cdef uint16_t inherited[COLUMN_ROOM]
    if state:
        weigh(shape, smoother, shape.contexts[state].parent, inherited)
    else:
        smoother.spread_evenly(inherited)
    smoother.weigh(state, inherited, weights)


cdef int encode_without_rows(
    Shape shape, Smoother smoother, Span key, Buffer out, bint fewest_bits
) except -1:
    cdef uint16_t weights[COLUMN_ROOM]
    cdef uint8_t* code = room(out, most_bytes(key))
    cdef Interval v = Interval(0, WHOLE, code)
    cdef int state = shape.start, column, earlier, choices
    cdef uint64_t unit, below
    cdef Py_ssize_t i
    for i in range(key.size):
        weigh(shape, smoother, state, weights)
        column, unit, below = shape.column_of[key.data[i]], v.width >> 16, 0
        for earlier in range(column):
            below += weights[earlier] + 1
        raise_low(&v, unit * below)
        set_width(&v, unit * (weights[column] + 1))
        choices = shape.first_byte[column + 1] - shape.first_byte[column]
        if choices > 1:
            unit = v.width // choices
            raise_low(&v, unit * (key.data[i] - shape.first_byte[column]))
            set_width(&v, unit)
        state = shape.follow(state, column)
    weigh(shape, smoother, state, weights)
    out.size += close(&v, (v.width >> 16) * (weights[0] + 1), code, key, fewest_bits)
    return 0


@cython.final
cdef class ContextKernel(KeyKernel):
    cdef Shape shape  # with `smoother`, None once the rows are laid out
    cdef Smoother smoother
    cdef Py_ssize_t spare_symbols  # that may still be encoded without rows
    cdef Rows rows
    cdef RangeEncoder encoder
    cdef bint vectors

    def __init__(self, bytes shape not None, bytes levels not None, bint vectors=True):
        self.shape = Shape(shape)
        self.smoother = Smoother(self.shape, levels)
        self.vectors = vectors and has_avx2()
        self.memory = rows_footprint(rows_size(self.shape)) + caches_size(rows_size(self.shape))
        if self.shape.contexts[self.shape.states - 1].depth < MAX_RECURSION:
            self.spare_symbols = self.shape.states // ROWS_PER_SYMBOL

    @property
    def has_rows(self):
        return self.rows is not None

    cdef int _lay_out(self) except -1 with gil:
        rows = Rows(self.shape, self.smoother)
        encoder = RangeEncoder(rows)
        self.rows, self.encoder, self.shape, self.smoother = rows, encoder, None, None
        return 0

    cdef int _encode_early(self, Span key, Buffer out, bint fewest_bits) except -1 with gil:
        self.spare_symbols -= key.size + 1
        if self.spare_symbols >= 0:
            return encode_without_rows(self.shape, self.smoother, key, out, fewest_bits)
        self._lay_out()
        return self.encoder.encode_into(key, out, fewest_bits)

    cdef KeyKernel unshared(self):
        cdef ContextKernel other = ContextKernel.__new__(ContextKernel)
        if self.rows is None:
            self._lay_out()
        other.rows, other.encoder, other.vectors = self.rows, RangeEncoder(self.rows), self.vectors
        return other

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1 nogil:
        if self.rows is None:
            return self._encode_early(key, out, fewest_bits)
        return self.encoder.encode_into(key, out, fewest_bits)

    cdef int encode_spans(
        self, Span* spans, int count, Buffer scratch, bint fewest_bits
    ) except -1 nogil:
        scratch.size = 0
        if self.rows is None and count > 2:
            self._lay_out()
        if are_neighbours(spans, count):
            self.encoder.encode_neighbours(spans, count, scratch, fewest_bits)
        elif self.vectors and count > 2:
            encode_in_lockstep(self.encoder, spans, count, scratch, fewest_bits)
        else:
            return KeyKernel.encode_spans(self, spans, count, scratch, fewest_bits)
        point_at_codes(spans, count, scratch)
        return 0

    cdef int decode_spans(
        self, Span* spans, int count, Buffer scratch, bint ascending
    ) except -1 nogil:
        if self.rows is None:
            self._lay_out()
        return decode(self.rows, spans, count, scratch, ascending, self.vectors)
