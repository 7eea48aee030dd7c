"""One write transaction's changes to a table.

Single writes first collect in a buffer. Sorted batches of raw entries come to `write`, which
encodes them and hands each epoch its part. `save` then stores the table's record.
"""

cimport cython

from keystore._blocks.entries cimport DELETED, INLINE, entry, key_at, push
from keystore._heap.freeing cimport free
from keystore._support.buffer cimport compare, span_of
from keystore._tables cimport catalog
from keystore._tables.credit cimport BATCH_CREDIT, credit_for, earn
from keystore._tables.epoch cimport Epoch
from keystore._tables.epoch_view cimport CODE_BYTES, ENTRIES
from keystore._tables.values cimport with_stored_values

from keystore._errors import InvalidError
from keystore._tables import schema, snapshots

cdef enum:
    MANY_FREED = 256  # large values. The space of more is reclaimed by later commits.
    MAX_SCANNED = 1 << 14  # keys that are remembered
    MAX_SCANNED_BYTES = 1 << 20
    ENTRY_OVERHEAD = 130  # bytes that a dict and two bytes objects spend on an entry

# Parity records take a page or two, so only a table of at least this many entries gets them.
PROTECTED_ENTRIES = 2000
KEEP = object()  # in place of `fetch`: the values are in their stored form already


@cython.final
cdef class TableWriter:
    def __cinit__(self, StorageTransaction storage not None, TableView view not None):
        self.storage, self.view, self.buffer = storage, view, {}

    cpdef check(self):
        """Raise unless the table can be used now."""
        self.storage.cursor.check()
        if self.is_dropped:
            raise InvalidError("the table has been dropped")

    cdef Py_ssize_t put(self, bytes key, bytes value) except -1:
        """Buffer a write, and return the memory that it takes. A value of None deletes."""
        if not self.buffer:
            self.lowest = self.highest = key
        elif compare(span_of(key), span_of(self.highest)) > 0:
            self.highest = key
        elif compare(span_of(key), span_of(self.lowest)) < 0:
            self.lowest = key
        self.buffer[key] = value
        self.popping = None
        cdef Py_ssize_t size = ENTRY_OVERHEAD + len(key) + (0 if value is None else len(value))
        self.buffer_bytes += size
        return size

    cdef dict take_buffer(self):
        """Empty the buffer. Call this before any change to the table, as scans watch for it."""
        taken, self.buffer = self.buffer, {}
        self.buffer_bytes, self.popping, self._scanned = 0, None, None
        self.flushes += 1
        return taken

    cdef int note_scanned(self, Span key) except -1:
        """Remember a key that the table has, since the keys of a scan are often deleted next."""
        if self._scanned is None:
            self._scanned, self._next_scanned = Entries.__new__(Entries), 0
        elif self._next_scanned == self._scanned.count:
            self._scanned.clear()
            self._next_scanned = 0
        if self._scanned.count < MAX_SCANNED and self._scanned.arena.size < MAX_SCANNED_BYTES:
            push(self._scanned, key, Span(key.data, 0), INLINE, key.size)
        return 0

    cdef bint take_scanned(self, Span key) noexcept:
        """Whether a key is the next that was noted. If so, only the buffer can have deleted it."""
        if self._scanned is None or self._next_scanned == self._scanned.count:
            return False
        if compare(key_at(self._scanned, self._next_scanned), key):
            return False
        self._next_scanned += 1
        return True

    cpdef write(self, Entries raw, Py_ssize_t low, Py_ssize_t high, object fetch, bint directly):
        """Apply the sorted changes raw[low:high], and note the upkeep that they are to pay for.

        `fetch(value, kind)` gives the raw value of a change that is marked as large. With
        `directly`, the changes go past the log, into the pages.
        """
        cdef TableView view = self.view
        cdef int64_t entries = view.total(ENTRIES), code_bytes = view.total(CODE_BYTES)
        cdef Py_ssize_t split = high, displaced, deletions = 0, i
        self._credit = BATCH_CREDIT
        if view.old is not None:
            split = raw.lower_bound(span_of(view.schema.watermark), low, high)
        displaced = self.write_to(view.new, raw, low, split, fetch, directly)
        if split < high:
            displaced += self.write_to(view.old, raw, split, high, fetch, directly)
        for i in range(low, high):
            deletions += entry(raw, i).kind == DELETED
            self.unpaid_bytes += entry(raw, i).key_size + entry(raw, i).value_size
        # Only what is added can suit the model badly: new keys, and new values that are coded.
        cdef int64_t deleted = min(deletions, displaced)
        cdef int64_t changed = max(view.total(ENTRIES) - entries + deleted, 0)
        if view.new.epoch.coder is not None:
            changed += displaced - deleted
        self._credit = <int64_t>(<double>self._credit * changed / max(high - low - deletions, 1))
        self.earned += self._credit
        earn(view, self._credit)
        # A review is due once enough has changed, and should come sooner if keys compress badly. So
        # a key whose code is n times as long as the average counts as n changes.
        cdef double grown = view.total(CODE_BYTES) - code_bytes
        grown *= view.total(ENTRIES) / <double>max(view.total(CODE_BYTES), 1)
        view.changed += max(changed, <int64_t>grown)
        self.unpaid_keys += high - low

    cpdef Py_ssize_t write_to(
        self, EpochView part, Entries raw, Py_ssize_t low, Py_ssize_t high, object fetch,
        bint directly,
    ) except -1:
        """Encode and apply changes in one epoch. Return how many replaced or deleted an entry."""
        if low >= high:
            return 0
        cdef Epoch epoch = part.epoch
        cdef Entries changes = raw.encoded(epoch.kernel, epoch.fewest_bits, low, high)
        self.dirty = True
        if fetch is not KEEP:
            changes = with_stored_values(self.storage, self.view, epoch, changes, fetch)
        part.left_waiting = 0
        cdef Entries displaced = part.write(self.storage, changes, directly)
        self._credit += credit_for(self.view, epoch, changes, part.left_waiting)
        if displaced.count and (references := displaced.large_values()):
            free(epoch.heap, self.storage, references, len(references) > MANY_FREED)
        return displaced.count

    def change_schema(self, **changes):
        """Give the table a schema in which these fields differ."""
        cdef TableSchema before = self.view.schema
        packed = schema.pack(before.fields | changes)
        self.view.set_schema(TableSchema(self.storage.cursor, before.name, packed, before))
        # Parity leaves out the watermark, so the steps of a move need not work it out again.
        self.view.schema.is_protected = before.is_protected and changes.keys() == {"watermark"}
        self.dirty = True

    def savepoint(self):
        """The table's records and counters as they are now. The buffer must be empty."""
        return self.storage.savepoint(), self.view.savepoint()

    def go_back(self, savepoint):
        """Undo all changes since a savepoint, at most once."""
        self.storage.go_back(savepoint[0])
        self.view.go_back(savepoint[1])

    cpdef save(self):
        """Store what the logs have gained, and the table's record."""
        self.view.new.log.save(self.storage)
        if self.view.old is not None:
            self.view.old.log.save(self.storage)
        if not self.view.schema.is_protected and self.view.total(ENTRIES) >= PROTECTED_ENTRIES:
            snapshots.protect(self.storage, self.view.schema.name, self.view.schema.fields)
            self._protected = self.view.schema
        catalog.save(self.storage, self.view)

    cpdef committed(self):
        """To be called once what `save` wrote has been committed."""
        cdef EpochView part
        self.dirty = self.view.is_old_format = False
        if self._protected is not None:
            self._protected.is_protected = True
        for part in (self.view.new, self.view.old):
            if part is not None:
                part.log.committed()
                part.is_committed = True
