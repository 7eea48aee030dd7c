"""An epoch: a model, and where the pages and the log that are coded under it lie."""

from cpython.pyport cimport PY_SSIZE_T_MAX

cimport cython

from keystore._blocks.entries cimport INLINE
from keystore._heap.heap cimport Reference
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
        self.verbatim = PY_SSIZE_T_MAX if self.coder is None else self.coder.verbatim
        self.fewest_bits = fields["fewest_bits"]

    cdef Buffer encode(self, bytes key):
        cdef Buffer out = Buffer.__new__(Buffer)
        self.kernel.encode_into(span_of(key), out, self.fewest_bits)
        return out

    def code(self, bytes key not None):
        code = self.encode(key)
        return bytes_of(contents(code))

    cdef object value(self, Cursor cursor, Span stored, int kind, Converter values):
        if kind == INLINE and stored.size <= self.verbatim:
            return values.from_span(stored)
        return values.unpack(self.unpacked(cursor, stored, kind))

    cdef bytes unpacked(self, Cursor cursor, Span stored, int kind):
        """The raw value of a stored one."""
        if kind == INLINE:
            return bytes_of(stored) if self.coder is None else self.coder.decode_span(stored)
        if self.coder is None:
            return self.heap.read(cursor, stored, False)
        cdef Reference reference
        self.heap.parse(stored, &reference)
        if reference.size > reference.raw_size:  # It did not shrink, so it needs no second copy.
            return self.heap.read(cursor, stored, True)
        cdef bytes coded = self.heap.read(cursor, stored, False)
        return self.coder.decode_span(span_of(coded))

    cpdef bytes raw_value(self, Cursor cursor, bytes stored, int kind):
        return self.unpacked(cursor, span_of(stored), kind)
