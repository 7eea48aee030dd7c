"""An epoch: a model, and where the pages and the log that are coded under it lie."""

cimport cython

from keystore._blocks.entries cimport INLINE
from keystore._support.buffer cimport bytes_of, contents, span_of

from keystore._log.stream import Stream
from keystore._tables import layout, snapshots
from keystore.codec._keys.key_codec import kernel_of


@cython.final
cdef class Epoch:
    """It lasts from commit to commit, and so do its caches: the log's overlay and a page index."""

    def __cinit__(self, Cursor cursor, dict fields not None, Heap heap not None, str table):
        """`table` names the table in errors."""
        self.fields, self.number, self.heap = fields, fields["number"], heap
        self.run = Run(fields["run"], f"{table}, epoch {self.number}")
        self.log = SharedLog(Stream(layout.log_prefix(self.run.number), self.run.where))
        self.snapshots = snapshots.load(cursor, fields, self.run.where)
        self.kernel, self.coder = kernel_of(self.snapshots.keys), self.snapshots.values
        self.fewest_bits = fields["fewest_bits"]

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
