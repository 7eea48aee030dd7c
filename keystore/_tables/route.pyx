"""What a read needs to know of a table: its types, and which epoch is home to which keys.

These objects refer to no transaction, so transactions and threads share them.
"""

cimport cython

from keystore._blocks.entries cimport INLINE
from keystore._support.buffer cimport bytes_of, contents, span_of


@cython.final
cdef class Home:
    """What an epoch keeps from commit to commit: its codecs, and where its records are."""

    def __cinit__(
        self, Run run not None, SharedLog log not None, Heap heap not None,
        KeyKernel kernel not None, bint fewest_bits, coder,
    ):
        """`coder` is the value snapshot, or None."""
        self.run, self.log, self.heap = run, log, heap
        self.kernel, self.fewest_bits, self.coder = kernel, fewest_bits, coder

    cdef Buffer encode(self, bytes key):
        cdef Buffer out = Buffer.__new__(Buffer)
        self.kernel.encode_into(span_of(key), out, self.fewest_bits)
        return out

    def code(self, bytes key not None):
        code = self.encode(key)
        return bytes_of(contents(code))

    cdef object value(self, Cursor cursor, Span stored, int kind, Converter values):
        if kind == INLINE and self.coder is None:
            return values.from_span(stored)
        cdef bytes value = bytes_of(stored) if kind == INLINE else self.heap.read(cursor, stored)
        return values.unpack(value if self.coder is None else self.coder.decode(value))

    cpdef bytes raw_value(self, Cursor cursor, bytes stored, int kind):
        if kind != INLINE:
            stored = self.heap.read(cursor, span_of(stored))
        return stored if self.coder is None else self.coder.decode(stored)


@cython.final
cdef class Route:
    """Keys below `watermark` are at home in `new`, the rest in `old`. `old` may be None."""

    def __cinit__(
        self, Home new not None, Home old, bytes watermark not None,
        Converter keys not None, Converter values not None,
    ):
        self.new, self.old, self.watermark = new, old, watermark
        self.keys, self.values = keys, values
