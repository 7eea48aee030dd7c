"""What a read needs to know of a table: its types, and which epoch is home to which keys.

These objects never change and refer to no transaction, so transactions and threads share them.
"""

cimport cython

from keystore._blocks.entries cimport INLINE
from keystore._support.buffer cimport Buffer, bytes_of, compare, contents, span_of


@cython.final
cdef class Home:
    """One epoch, as reads see it."""

    def __cinit__(self, Run run not None, KeyKernel kernel not None, decode_value, load_large):
        """`decode_value` is None without a coder. `load_large(cursor, reference)` gives bytes."""
        self.run, self.kernel = run, kernel
        self.decode_value, self.load_large = decode_value, load_large

    cdef bytes code(self, bytes key):
        cdef Buffer out = Buffer.__new__(Buffer)
        self.kernel.encode_into(span_of(key), out, False)
        return bytes_of(contents(out))

    cdef object value(self, Cursor cursor, Span stored, int kind, Converter values):
        if kind == INLINE and self.decode_value is None:
            return values.from_span(stored)
        data = bytes_of(stored)
        if kind != INLINE:
            data = self.load_large(cursor, data)
        if self.decode_value is not None:
            data = self.decode_value(data)
        return values.unpack(data)


@cython.final
cdef class Route:
    """Keys below `watermark` are at home in `new`, the rest in `old`. Without `old`, all in `new`."""

    def __cinit__(
        self, Home new not None, Home old, bytes watermark not None,
        Converter keys not None, Converter values not None,
    ):
        self.new, self.old, self.watermark = new, old, watermark
        self.keys, self.values = keys, values

    cdef Home home(self, Span key):
        if self.old is None or compare(key, span_of(self.watermark)) < 0:
            return self.new
        return self.old
