"""A table at one commit. The readers of that commit share it, and a writer changes its own.

It holds the part of the table's record that each write changes. Its numbers have 8 bytes each:

    counters    heap_size, changed, credit, key_baseline, value_baseline
    totals      of the newest epoch and of the old one: five each, as layout.Totals
    marker      one byte, the format. In format 1 the schema starts here. A release that knows
                only older formats takes this byte for the schema's start, and refuses the record.
    epochs      for each of the two: how often its pages have changed, and then its log's start,
                mark and end, each as an offset, a count and a checksum
    page sums   for each of the two. Format 2 has neither these nor what follows.
    counters    reviewed_entries, review_starts, moved_ahead
    journals    for each of the two: where its pages last changed, as _blocks/journal.pxd has it
"""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

cimport cython

from keystore._blocks.journal cimport JOURNAL_SIZE
from keystore._log.log cimport Extent
from keystore._support.buffer cimport bytes_of, load_le64, store_le64
from keystore._tables.epoch_view cimport ENTRIES

from keystore._errors import CorruptionError

cdef enum:
    COUNTERS_SIZE = 40
    TOTALS_SIZE = 40
    FORMAT_1_SIZE = COUNTERS_SIZE + 2 * TOTALS_SIZE
    FORMAT = 3
    EPOCH_SIZE = 80
    FORMAT_2_SIZE = FORMAT_1_SIZE + 1 + 2 * EPOCH_SIZE
    MORE_COUNTERS = FORMAT_2_SIZE + 2 * 8
    JOURNALS = MORE_COUNTERS + 3 * 8
    SIZE = JOURNALS + 2 * JOURNAL_SIZE

cdef int64_t MAX_CREDIT = <int64_t>1 << 60


cdef int format_of(bytes body) except -1:
    if len(body) > FORMAT_1_SIZE and 2 <= body[FORMAT_1_SIZE] <= FORMAT:
        return body[FORMAT_1_SIZE]
    return 1


cdef inline Py_ssize_t size_in(int format) noexcept:
    return SIZE if format == FORMAT else FORMAT_2_SIZE if format == 2 else FORMAT_1_SIZE


cpdef bytes schema_of(bytes body):
    """The JSON that ends a table's record."""
    return body[size_in(format_of(body)) :]


def upgraded(bytes body not None):
    """A table's record in the present format. The numbers that its own lacks are zeros."""
    rest = body[FORMAT_1_SIZE + 1 : size_in(format_of(body))].ljust(SIZE - FORMAT_1_SIZE - 1, b"\0")
    return body[:FORMAT_1_SIZE] + bytes([FORMAT]) + rest + schema_of(body)


@cython.final
cdef class TableView:
    def __cinit__(self, TableSchema schema not None, bytes body):
        """`body` is that of the table's record, or None for a table without entries."""
        self.set_schema(schema)
        self.is_old_format = body is not None and format_of(body) < FORMAT
        if body is not None:
            self._unpack(body)
            self._unpack_logs(body)

    cdef int _unpack(self, bytes body) except -1:
        """Take all numbers but those of the logs from the body of the table's record."""
        cdef const uint8_t* at = span_of(body).data
        cdef int format = format_of(body), i, j
        cdef EpochView part
        if len(body) < size_in(format):
            raise CorruptionError(f"{self.new.epoch.run.where}: its table's record is too short")
        self.heap_size, self.changed = load_le64(at), count(at + 8)
        self.credit = min(max(<int64_t>load_le64(at + 16), -MAX_CREDIT), MAX_CREDIT)
        if format > 2:
            self.reviewed_entries = count(at + MORE_COUNTERS)
            self.review_starts = count(at + MORE_COUNTERS + 8)
            self.moved_ahead = count(at + MORE_COUNTERS + 16)
        self.key_baseline, self.value_baseline = count(at + 24), count(at + 32)
        for i in range(1 if self.old is None else 2):
            part = self.old if i else self.new
            for j in range(5):
                part.sums[j] = count(at + COUNTERS_SIZE + i * TOTALS_SIZE + 8 * j)
            if format > 1:
                part.rewrites = count(at + FORMAT_1_SIZE + 1 + i * EPOCH_SIZE)
            if format > 2:
                part.page_sum = load_le64(at + FORMAT_2_SIZE + 8 * i)
                memcpy(&part.journal, at + JOURNALS + i * JOURNAL_SIZE, JOURNAL_SIZE)
        return 0

    cdef int _unpack_logs(self, bytes body) except -1:
        cdef const uint8_t* at
        cdef EpochView part
        cdef int i, j
        # Format 1 has no logs. Its writers change pages without counting that in `rewrites`, so
        # the pages do not count as committed, and no index of them is shared.
        for i in range(0 if format_of(body) == 1 else 1 if self.old is None else 2):
            part = self.old if i else self.new
            at = span_of(body).data + FORMAT_1_SIZE + 9 + i * EPOCH_SIZE
            for j in range(<int>sizeof(Extent) // 8):
                count(at + 8 * j)
            if load_le64(at) > load_le64(at + 48) or load_le64(at + 8) > load_le64(at + 56):
                raise CorruptionError("a table's record is malformed: a log ends before it starts")
            part.log.restore(at)
            part.is_committed = True
        return 0

    cdef object savepoint(self):
        """What `go_back` needs to undo a writer's later changes to this view."""
        cdef EpochView part
        parts = [(part, part.log.copy(), part.is_committed) for part in self.epochs]
        return self.schema, self.pack(), parts

    cdef int go_back(self, object savepoint) except -1:
        cdef EpochView part
        self.schema, body, parts = savepoint
        for part, log, is_committed in parts:
            part.log, part.is_committed, part.page_index = log, is_committed, None
        self.new, self.old = parts[0][0], parts[1][0] if len(parts) > 1 else None
        return self._unpack(body)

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
        out[FORMAT_1_SIZE] = FORMAT
        store_le64(out + MORE_COUNTERS, self.reviewed_entries)
        store_le64(out + MORE_COUNTERS + 8, self.review_starts)
        store_le64(out + MORE_COUNTERS + 16, self.moved_ahead)
        for i in range(1 if self.old is None else 2):
            part = self.old if i else self.new
            memcpy(out + COUNTERS_SIZE + i * TOTALS_SIZE, part.sums, TOTALS_SIZE)
            store_le64(out + FORMAT_1_SIZE + 1 + i * EPOCH_SIZE, part.rewrites)
            memcpy(out + FORMAT_1_SIZE + 9 + i * EPOCH_SIZE, &part.log.extent, sizeof(Extent))
            store_le64(out + FORMAT_2_SIZE + 8 * i, part.page_sum)
            memcpy(out + JOURNALS + i * JOURNAL_SIZE, &part.journal, JOURNAL_SIZE)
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
