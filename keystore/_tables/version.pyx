"""A table as one commit has it, which its readers share, or as one writer is changing it.

This is the part of a table's record that each write changes. In numbers of 8 bytes, little-endian:

    counters    heap_size, changed, credit, key_baseline, value_baseline
    totals      of the newest epoch and of the old one: five each, as layout.Totals
    marker      the byte 2. In format 1 the setup starts here, and its readers refuse this byte.
    epochs      for each of the two: how often its pages have changed, and then its log's start,
                mark and end, each as an offset, a count and a checksum
"""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

cimport cython

from keystore._blocks.entries cimport DELETED, INLINE, LARGE, MAX_INLINE, entry
from keystore._log.log cimport Extent
from keystore._support.buffer cimport bytes_of, load_le64, store_le64
from keystore._tables.contents cimport CODE_BYTES, ENTRIES
from keystore._tables.heap cimport HeapWriter
from keystore._tables.route cimport Home

from keystore._errors import CorruptionError

cdef enum:
    COUNTERS_SIZE = 40
    TOTALS_SIZE = 40
    FORMAT_1_SIZE = COUNTERS_SIZE + 2 * TOTALS_SIZE
    MARKER = 2
    EPOCH_SIZE = 80
    SIZE = FORMAT_1_SIZE + 1 + 2 * EPOCH_SIZE

CREDIT = 3  # entries that may be re-encoded for each changed one
KEEP = object()  # in place of `fetch`: the values are in their stored form already


cdef bint has_format_1(bytes body) except -1:
    return len(body) <= FORMAT_1_SIZE or body[FORMAT_1_SIZE] != MARKER


cpdef bytes setup_of(bytes body):
    """What follows this part in a table's record."""
    return body[FORMAT_1_SIZE if has_format_1(body) else SIZE :]


def upgraded(bytes body not None):
    """A table's record in the present format: that of format 1 gets empty logs."""
    if not has_format_1(body):
        return body
    return body[:FORMAT_1_SIZE] + bytes([MARKER]) + bytes(2 * EPOCH_SIZE) + setup_of(body)


@cython.final
cdef class ValueWriter:
    """Turns the values of a batch into their stored form."""

    cdef Version version
    cdef Home home
    cdef object storage, fetch
    cdef HeapWriter heap

    def __call__(self, bytes value, int kind):
        if kind == LARGE:
            value = self.fetch(value, LARGE)
        stored = value if self.home.coder is None else self.home.coder.encode(value)
        if len(stored) <= MAX_INLINE:
            return stored, INLINE
        if self.heap is None:
            self.heap = HeapWriter(self.storage, self.home.heap, self.version.heap_size)
        return self.heap.store(stored, len(value)), LARGE


@cython.final
cdef class Version:
    def __cinit__(self, loaded, bytes body):
        """`body` is that of the table's record, or None for a table without entries."""
        cdef Route route = loaded.route
        old = None if route.old is None else Contents(route.old)
        self.set_epochs(loaded, Contents.__new__(Contents, route.new), old)
        self.dirty = body is None
        if body is None:
            return
        cdef const uint8_t* at = span_of(body).data
        self.is_format_1 = has_format_1(body)
        if len(body) < (FORMAT_1_SIZE if self.is_format_1 else SIZE):
            raise CorruptionError(f"{route.new.run.where}: its table's record is too short")
        self.heap_size, self.changed, self.credit = load_le64(at), count(at + 8), count(at + 16)
        self.key_baseline, self.value_baseline = count(at + 24), count(at + 32)
        restore(self.new, at, 0, self.is_format_1)
        if self.old is not None:
            restore(self.old, at, 1, self.is_format_1)

    cpdef set_epochs(self, object loaded, Contents new, Contents old):
        self.loaded, self.route, self.id = loaded, loaded.route, loaded.id
        self.new, self.old, self.dirty = new, old, True

    cdef bytes save(self, StorageTransaction storage):
        """Write what the logs have gained, and return this part of the table's record."""
        cdef uint8_t out[SIZE]
        cdef Contents epoch
        cdef int i
        memset(out, 0, SIZE)
        store_le64(out, self.heap_size)
        store_le64(out + 8, self.changed)
        store_le64(out + 16, self.credit)
        store_le64(out + 24, self.key_baseline)
        store_le64(out + 32, self.value_baseline)
        out[FORMAT_1_SIZE] = MARKER
        for i in range(1 if self.old is None else 2):
            epoch = self.old if i else self.new
            epoch.log.save(storage)
            memcpy(out + COUNTERS_SIZE + i * TOTALS_SIZE, epoch.sums, TOTALS_SIZE)
            store_le64(out + FORMAT_1_SIZE + 1 + i * EPOCH_SIZE, epoch.rewrites)
            memcpy(out + FORMAT_1_SIZE + 9 + i * EPOCH_SIZE, &epoch.log.extent, sizeof(Extent))
        return bytes_of(Span(&out[0], SIZE))

    cpdef committed(self):
        """To be called once what `save` wrote has been committed."""
        cdef Contents epoch
        self.dirty = self.is_format_1 = False
        for epoch in (self.new, self.old):
            if epoch is not None:
                epoch.log.committed()
                epoch.is_committed = True

    @property
    def epochs(self):
        """The newest first."""
        return (self.new,) if self.old is None else (self.new, self.old)

    @property
    def entries(self):
        return self.total(ENTRIES)

    cdef uint64_t memory(self) noexcept:
        """About the most that the overlays and page indexes take."""
        cdef Contents epoch
        cdef Extent* extent
        cdef uint64_t memory = 0
        for epoch in (self.new, self.old):
            if epoch is not None:
                extent = &epoch.log.extent
                memory += epoch.index_memory()
                memory += extent.end.offset - extent.start.offset
                memory += 64 * (extent.end.count - extent.start.count)
        return memory

    cdef int64_t total(self, int which) noexcept:
        return self.new.sums[which] + (0 if self.old is None else self.old.sums[which])

    cdef list epochs_of(self, bytes low, bytes high):
        """Those that may hold raw keys in [low, high), in key order."""
        if high is not None and compare(span_of(low), span_of(high)) >= 0:
            return []
        if self.old is None or (high is not None and high <= self.route.watermark):
            return [self.new]
        return [self.new, self.old] if low < self.route.watermark else [self.old]

    cpdef write(
        self, StorageTransaction storage, Entries raw, Py_ssize_t low, Py_ssize_t high, object fetch,
        bint directly,
    ):
        """Apply the sorted changes raw[low:high], and note the upkeep that they are to pay for.

        `fetch(value, kind)` gives the raw value of a change that is marked as large.
        """
        cdef int64_t entries = self.total(ENTRIES), code_bytes = self.total(CODE_BYTES)
        cdef Py_ssize_t split = high, displaced, deletions = 0, i
        if self.old is not None:
            split = raw.lower_bound(span_of(self.route.watermark), low, high)
        displaced = self.write_to(self.new, storage, raw, low, split, fetch, directly)
        if split < high:
            displaced += self.write_to(self.old, storage, raw, split, high, fetch, directly)
        for i in range(low, high):
            deletions += entry(raw, i).kind == DELETED
            self.unpaid_bytes += entry(raw, i).key_size + entry(raw, i).value_size
        # Only what is added can suit the model badly: new keys, and new values that are coded.
        cdef int64_t deleted = min(deletions, displaced)
        cdef int64_t changed = max(self.total(ENTRIES) - entries + deleted, 0)
        if self.new.home.coder is not None:
            changed += displaced - deleted
        # Keys with long codes count as that many ordinary ones.
        cdef double grown = self.total(CODE_BYTES) - code_bytes
        grown *= self.total(ENTRIES) / <double>max(self.total(CODE_BYTES), 1)
        self.count_changes(max(changed, <int64_t>grown), high - low)

    cpdef count_changes(self, int64_t changes, int64_t keys):
        """Note that a write of so many keys has changed so many entries, which earns credit."""
        self.changed += changes
        self.credit = min(self.credit + <int64_t>CREDIT * changes, 2 * self.total(ENTRIES))
        self.unpaid_keys += keys

    cpdef Py_ssize_t write_to(
        self, Contents epoch, StorageTransaction storage, Entries raw, Py_ssize_t low, Py_ssize_t high,
        object fetch, bint directly,
    ) except -1:
        """Encode and apply changes in one epoch. Return how many replaced or deleted an entry."""
        if low >= high:
            return 0
        cdef Home home = epoch.home
        cdef Entries changes = raw.encoded(home.kernel, home.fewest_bits, low, high)
        cdef ValueWriter values
        self.dirty = True
        if fetch is not KEEP:
            values = ValueWriter.__new__(ValueWriter)
            values.version, values.home, values.storage, values.fetch = self, home, storage, fetch
            changes = changes.converted(values, home.coder is not None)
            if values.heap is not None:
                values.heap.close()
                self.heap_size = values.heap.size
        cdef Entries displaced = epoch.write(storage, changes, directly)
        if displaced.count and (references := displaced.large_values()):
            home.heap.free(storage, references)
        return displaced.count


cdef int64_t count(const uint8_t* at) except -1:
    """A stored number, which must leave room for arithmetic."""
    if load_le64(at) >> 60:
        raise CorruptionError("a table's record is malformed: a number is too large")
    return load_le64(at)


cdef int restore(Contents epoch, const uint8_t* body, int i, bint is_format_1) except -1:
    cdef const uint8_t* at = body + FORMAT_1_SIZE + 1 + i * EPOCH_SIZE
    cdef int j
    for j in range(5):
        epoch.sums[j] = count(body + COUNTERS_SIZE + i * TOTALS_SIZE + 8 * j)
    # A writer of format 1 changes pages without counting, so nothing may be shared of them.
    epoch.is_committed = not is_format_1
    if not is_format_1:
        for j in range(EPOCH_SIZE // 8):
            count(at + 8 * j)
        if load_le64(at + 8) > load_le64(at + 56) or load_le64(at + 16) > load_le64(at + 64):
            raise CorruptionError("a table's record is malformed: its log ends before it starts")
        epoch.rewrites = load_le64(at)
        epoch.log.restore(at + 8)
    return 0
