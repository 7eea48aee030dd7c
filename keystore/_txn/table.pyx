"""A table within a transaction, by raw keys. A table with a `ttl` has a subclass of its own."""

from keystore._support.buffer cimport span_of
from keystore._tables cimport positions
from keystore._tables.epoch_view cimport ENTRIES
from keystore._tables.lookup cimport lookup, lookup_many
from keystore._tables.scan cimport ITEMS

from keystore._errors import InvalidError
from keystore._tables import layout
from keystore._txn.writer_scan import WriterScan

cdef object MISSING = object()


cdef class RawTable:
    def __cinit__(self, TransactionState state not None, TableView view not None):
        self.state, self.view, self.cursor = state, view, state.storage.cursor
        if state.storage.is_writer:
            self.writer = state.writers.get(view.schema.name)

    cpdef TableWriter writing(self):
        """The table's writer. Raise if there is none, or if it cannot be used now."""
        self.check()
        if self.writer is None:
            self.state.require_write()
        return self.writer

    cdef TableView flushed(self):
        """The table with its buffered writes applied, where scans and counts see them."""
        self.check()
        if self.writer is not None:
            self.state.flush(self.writer)
        return self.view

    cdef object find(self, bytes key, object default, bint want_value):
        """Without `want_value`, None stands for the value."""
        self.check()
        if self.writer is not None and self.writer.buffer:
            value = self.writer.buffer.get(key, MISSING)
            if value is None:
                return default
            if value is not MISSING:
                return self.view.schema.values.unpack(value) if want_value else None
        return lookup(self.cursor, self.view, key, default, want_value)

    cdef int find_many(self, list keys, list values) except -1:
        """Add the values to `values`, with None for a missing key. Nothing may be buffered."""
        self.check()
        return lookup_many(self.cursor, self.view, keys, values)

    def time_left(self, bytes key not None):
        """In seconds, or None if there is no such key."""
        return None if self.find(key, MISSING, False) is MISSING else float("inf")

    cpdef put(self, bytes key, object value, object ttl):
        if ttl is not None:
            raise InvalidError(
                f"{layout.describe_table(self.view.schema.name)} has no ttl, so its entries cannot "
                "have one: create it with ttl=math.inf, or call set_ttl(math.inf) on it"
            )
        cdef bytes raw = self.view.schema.values.pack(value)
        self.state.put(self.writing(), key, raw)

    cdef int delete(self, bytes key) except -1:
        """Return whether the key was there."""
        cdef TableWriter writer = self.writing()
        if writer.take_scanned(span_of(key)):
            if writer.buffer.get(key, MISSING) is None:
                return False
        elif self.find(key, MISSING, False) is MISSING:
            return False
        self.state.put(writer, key, None)
        return True

    cdef Scan scan_from_end(self, bint reverse):
        """The scan of the last pop if it is still good, so that a run of pops needs no flush."""
        self.check()
        cdef Scan scan = None
        if self.writer is not None:
            scan, self.writer.popping = self.writer.popping, None
        if scan is None or scan.reverse != reverse:
            scan = Scan.over(self.cursor, self.flushed(), b"", None, reverse, ITEMS, True)
        return scan

    cdef int keep_for_next_pop(self, Scan scan) except -1:
        if self.writer.buffer:  # or else it was flushed, and the pages have changed
            self.writer.popping = scan
        return 0

    cpdef object pop_end(self, bint reverse):
        """Remove and return the first entry, or in reverse the last. None if there is none."""
        cdef Scan scan = self.scan_from_end(reverse)
        for item in scan:
            self.state.put(self.writing(), scan.last_key(), None)
            self.keep_for_next_pop(scan)
            return item
        return None

    cpdef object scan(self, bytes low, bytes high, bint reverse, int mode, bint just_one):
        self.check()
        if self.writer is not None and not just_one:
            return WriterScan(self.state, self.writer, low, high, reverse, mode)
        scan = Scan.over(self.cursor, self.flushed(), low, high, reverse, mode, just_one)
        scan.storage = self.state.storage
        return scan

    cpdef Py_ssize_t count(self, bytes low, bytes high) except -1:
        return positions.count(self.cursor, self.flushed(), low, high)

    cpdef object item_at(self, object index):
        cdef TableView view = self.flushed()
        return positions.item_at(self.cursor, view, position(index, view.total(ENTRIES)))

    def update(self, pairs):
        """Return the number of distinct keys."""
        return self.state.update(self.writing(), pairs)

    def delete_range(self, bytes low not None, bytes high):
        return self.state.delete_range(self.writing(), low, high)

    def clear(self):
        self.state.clear(self.writing())

    def purge(self, Py_ssize_t limit):
        """Delete at most `limit` expired entries, and return how many."""
        self.writing()
        return 0


cdef Py_ssize_t position(object index, Py_ssize_t entries) except -1:
    """An index, which counts from the end if it is negative, as one from the start."""
    if not -entries <= index < entries:
        raise IndexError(f"no position {index} in a table of {entries:,} entries")
    return index % entries
