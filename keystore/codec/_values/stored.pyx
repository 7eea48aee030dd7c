"""The stored form of a coded value, which all value codecs share. Each value is coded alone.

There are three forms, and each gives the raw length without decoding:

    the value                    one of up to `verbatim` bytes, which is 0 except under "auto"
    0x00, the value              a value that would not shrink
    LEB128(raw length), body     any other. The body is the codec's.

If the last form has no more than `verbatim` bytes, zeros make it one longer than that.
"""

import zlib

from keystore._support.buffer cimport as_bytes, bytes_of, put_varint, span_of, take_varint

from keystore._errors import CorruptionError, InvalidError

cdef enum:
    MAX_VALUE = 1 << 30


cdef class ValueSnapshot:
    """A frozen model of a table's values. Safe to share between threads.

    A codec in Python defines `compress` and `decompress`, and a kernel `_shrink` and `_expand`.
    """

    def __init__(self, str spec not None, bytes payload not None):
        self.spec, self.payload, self.memory = spec, payload, 2 * len(payload)

    def __eq__(self, other):
        return isinstance(other, ValueSnapshot) and (self.spec, self.payload) == (
            other.spec, (<ValueSnapshot>other).payload
        )

    def __hash__(self):
        return hash(self.payload)

    def to_bytes(self):
        data = b"\1" + self.spec.encode("ascii") + b"\n" + self.payload
        return data + zlib.crc32(data).to_bytes(4, "little")

    cpdef bytes encode(self, object value):
        """The stored form, which is at most one byte longer than the value."""
        cdef bytes raw = as_bytes(value, "a value"), stored = self.shrink(raw)
        return b"\0" + raw if stored is None else stored

    cdef bytes shrink(self, bytes value):
        """The stored form, or None if that is 0x00 and the value."""
        cdef unsigned char digits[10]
        if len(value) <= self.verbatim:
            return value
        if len(value) > MAX_VALUE:
            raise InvalidError(f"a value of {len(value):,} bytes is over the limit of 1 GiB")
        cdef Span header = Span(&digits[0], put_varint(digits, len(value)) - digits)
        if len(value) <= max(header.size, self.verbatim) + 1:
            return None
        stored = self._shrink(value, bytes_of(header), len(value) - header.size - 1)
        if stored is None or len(stored) >= len(value):
            return None
        return stored if len(stored) > self.verbatim else stored.ljust(self.verbatim + 1, b"\0")

    def decode(self, bytes stored not None):
        """The inverse of `encode`. Raises `CorruptionError` where damage shows."""
        return self.decode_span(span_of(stored))

    cdef bytes decode_span(self, Span stored):
        if stored.size <= self.verbatim:
            return bytes_of(stored)
        if stored.data[0] == 0 and stored.size > 1:
            return bytes_of(Span(stored.data + 1, stored.size - 1))
        cdef const unsigned char* at = stored.data
        cdef const unsigned char* end = at + stored.size
        cdef Py_ssize_t length = take_varint(&at, end)
        if length < 0:
            raise CorruptionError("a stored value's length is cut short or too long")
        if not stored.size < length <= MAX_VALUE:
            raise CorruptionError(f"a value of {stored.size:,} stored bytes claims {length:,}")
        return self._expand(Span(at, end - at), length, stored.size == self.verbatim + 1)

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch) except -1:
        """Replace stored values by their values, which live in `scratch` or where they were.

        A span's data becomes NULL if it is left to `decode_span`: because it is long or damaged,
        or because the codec gains nothing from a batch. So `scratch` stays small.
        """
        cdef int i
        for i in range(count):
            spans[i].data = NULL
        return 0

    def decode_many(self, list stored not None):
        """Decode in batches, as a scan does."""
        cdef Span spans[VALUE_BATCH]
        cdef Buffer scratch = Buffer()
        cdef int i
        values = []
        while batch := stored[len(values) : len(values) + VALUE_BATCH]:
            for i in range(len(batch)):
                spans[i] = span_of(<bytes?>batch[i])
            self.decode_spans(spans, len(batch), scratch)
            for i in range(len(batch)):
                values.append(bytes_of(spans[i]) if spans[i].data else self.decode(batch[i]))
        return values

    cdef bint is_shared_with(self, ValueSnapshot other, Py_ssize_t length) noexcept:
        """Whether a large value of this raw length can keep its form under the other model."""
        return False

    cdef bytes _shrink(self, bytes value, bytes header, Py_ssize_t limit):
        """The header and the body. May be None if the body would have over `limit` bytes."""
        body = self.compress(value, limit)
        return None if body is None else header + body

    cdef bytes _expand(self, Span body, Py_ssize_t length, bint padded):
        """Exactly `length` bytes, or `CorruptionError`. If `padded`, zeros may follow the body."""
        return self.decompress(bytes_of(body), length)
