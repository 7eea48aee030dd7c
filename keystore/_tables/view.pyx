"""A table at one commit. The readers of that commit share it, and a writer changes its own.

It holds the part of the table's record that each write changes. Its numbers have 8 bytes each:

    counters    heap_size, changed, credit, key_baseline, value_baseline
    totals      of the newest epoch and of the old one: five each, as layout.Totals
    marker      the byte 2. In format 1 the schema starts here, and its readers refuse this byte.
    epochs      for each of the two: how often its pages have changed, and then its log's start,
                mark and end, each as an offset, a count and a checksum
"""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

cimport cython

from keystore._log.log cimport Extent
from keystore._support.buffer cimport bytes_of, load_le64, store_le64
from keystore._tables.epoch_view cimport ENTRIES

from keystore._errors import CorruptionError

cdef enum:
    COUNTERS_SIZE = 40
    TOTALS_SIZE = 40
    FORMAT_1_SIZE = COUNTERS_SIZE + 2 * TOTALS_SIZE
    MARKER = 2
    EPOCH_SIZE = 80
    SIZE = FORMAT_1_SIZE + 1 + 2 * EPOCH_SIZE


cdef bint has_format_1(bytes body) except -1:
    return len(body) <= FORMAT_1_SIZE or body[FORMAT_1_SIZE] != MARKER


cpdef bytes schema_of(bytes body):
    """The JSON that ends a table's record."""
    return body[FORMAT_1_SIZE if has_format_1(body) else SIZE :]


def upgraded(bytes body not None):
    """A table's record in the present format: that of format 1 gets empty logs."""
    if not has_format_1(body):
        return body
    return body[:FORMAT_1_SIZE] + bytes([MARKER]) + bytes(2 * EPOCH_SIZE) + schema_of(body)


@cython.final
cdef class TableView:
    def __cinit__(self, TableSchema schema not None, bytes body):
        """`body` is that of the table's record, or None for a table without entries."""
        self.set_schema(schema)
        if body is None:
            return
        cdef const uint8_t* at = span_of(body).data
        self.is_format_1 = has_format_1(body)
        if len(body) < (FORMAT_1_SIZE if self.is_format_1 else SIZE):
            raise CorruptionError(f"{self.new.epoch.run.where}: its table's record is too short")
        self.heap_size, self.changed, self.credit = load_le64(at), count(at + 8), count(at + 16)
        self.key_baseline, self.value_baseline = count(at + 24), count(at + 32)
        restore(self.new, at, 0, self.is_format_1)
        if self.old is not None:
            restore(self.old, at, 1, self.is_format_1)

    cdef int set_schema(self, TableSchema schema) except -1:
        """An epoch that the table had before keeps its view, and a new one starts empty."""
        parts = []
        for epoch in schema.epochs:
            if self.new is not None and epoch is self.new.epoch:
                parts.append(self.new)
            elif self.old is not None and epoch is self.old.epoch:
                parts.append(self.old)
            else:
                parts.append(EpochView.__new__(EpochView, epoch))
        self.schema, self.new, self.old = schema, parts[0], parts[1] if len(parts) > 1 else None
        return 0

    cdef bytes pack(self):
        """The body of the table's record."""
        cdef uint8_t out[SIZE]
        cdef EpochView part
        cdef int i
        memset(out, 0, SIZE)
        store_le64(out, self.heap_size)
        store_le64(out + 8, self.changed)
        store_le64(out + 16, self.credit)
        store_le64(out + 24, self.key_baseline)
        store_le64(out + 32, self.value_baseline)
        out[FORMAT_1_SIZE] = MARKER
        for i in range(1 if self.old is None else 2):
            part = self.old if i else self.new
            memcpy(out + COUNTERS_SIZE + i * TOTALS_SIZE, part.sums, TOTALS_SIZE)
            store_le64(out + FORMAT_1_SIZE + 1 + i * EPOCH_SIZE, part.rewrites)
            memcpy(out + FORMAT_1_SIZE + 9 + i * EPOCH_SIZE, &part.log.extent, sizeof(Extent))
        return bytes_of(Span(&out[0], SIZE)) + self.schema.packed

    @property
    def epochs(self):
        """The newest first."""
        return (self.new,) if self.old is None else (self.new, self.old)

    @property
    def entries(self):
        return self.total(ENTRIES)

    @property
    def totals(self):
        return self.new.totals if self.old is None else self.new.totals.plus(self.old.totals)

    cdef uint64_t memory(self) noexcept:
        """About the most that the overlays and page indexes take."""
        cdef EpochView part
        cdef Extent* extent
        cdef uint64_t memory = 0
        for part in (self.new, self.old):
            if part is not None:
                extent = &part.log.extent
                memory += part.index_memory()
                memory += extent.end.offset - extent.start.offset
                memory += 64 * (extent.end.count - extent.start.count)
        return memory

    cdef int64_t total(self, int which) noexcept:
        return self.new.sums[which] + (0 if self.old is None else self.old.sums[which])

    cdef list epochs_of(self, bytes low, bytes high):
        """Those that may hold raw keys in [low, high), in key order."""
        if high is not None and compare(span_of(low), span_of(high)) >= 0:
            return []
        if self.old is None or (high is not None and high <= self.schema.watermark):
            return [self.new]
        return [self.new, self.old] if low < self.schema.watermark else [self.old]


cdef int64_t count(const uint8_t* at) except -1:
    """A stored number, which must leave room for arithmetic."""
    if load_le64(at) >> 60:
        raise CorruptionError("a table's record is malformed: a number is too large")
    return load_le64(at)


cdef int restore(EpochView part, const uint8_t* body, int i, bint is_format_1) except -1:
    cdef const uint8_t* at = body + FORMAT_1_SIZE + 1 + i * EPOCH_SIZE
    cdef int j
    for j in range(5):
        part.sums[j] = count(body + COUNTERS_SIZE + i * TOTALS_SIZE + 8 * j)
    # A writer of format 1 changes pages without counting, so nothing may be shared of them.
    part.is_committed = not is_format_1
    if not is_format_1:
        for j in range(EPOCH_SIZE // 8):
            count(at + 8 * j)
        if load_le64(at + 8) > load_le64(at + 56) or load_le64(at + 16) > load_le64(at + 64):
            raise CorruptionError("a table's record is malformed: its log ends before it starts")
        part.rewrites = load_le64(at)
        part.log.restore(at + 8)
    return 0
