"""Scans and counts of the raw keys in [low, high). `high` is None for no bound.

In mid-move a range lies in two runs, one after the other. Its bounds are encoded once for each,
and compared as bytes. A scan unpacks a few blocks into a window, and decodes the window's keys in
batches as it reaches them, since the decoder is fastest on many keys at once.
"""

from libc.string cimport memmove

cimport cython

from keystore._blocks.block cimport Found, count_entries, unpack_slice
from keystore._storage.cursor cimport Cursor
from keystore._blocks.entries cimport Entries, Entry, entry, key_at, push_copy, value_at
from keystore._tables.route cimport Home, Route
from keystore._support.buffer cimport Buffer, Span, bytes_of, room, span_of
from keystore.codec._keys.kernel cimport LANES

from keystore._errors import InvalidError

cpdef enum:
    KEYS = 1
    VALUES = 2
    ITEMS = 3

cdef enum:
    FIRST_BATCH = 20  # a page of results, without decoding much that is never asked for


cdef list homes(Route route, bytes low, bytes high):
    """The epochs that may hold keys of the range, in key order."""
    if high is not None and low >= high:
        return []
    if route.old is None or (high is not None and high <= route.watermark):
        return [route.new]
    return [route.new, route.old] if low < route.watermark else [route.old]


def count(Cursor cursor not None, Route route not None, bytes low not None, bytes high):
    """Count by blocks: only the two at the ends are searched."""
    cdef Home home
    cdef Found found
    cdef Py_ssize_t total = 0
    cdef bytes code, final
    cdef tuple step
    for home in homes(route, low, high):
        final = None
        if high is not None:
            code = home.code(high)
            final = home.run.lookup(cursor, span_of(code), &found)[0]
            total += found.rank
        code = home.code(low)
        record = home.run.lookup(cursor, span_of(code), &found)
        total -= found.rank
        step = record[0], count_entries(span_of(record[1]))
        while step is not None and <bytes>step[0] != final:
            total += <Py_ssize_t>step[1]
            step = home.run.step(cursor, step[0])
    return total


@cython.final
cdef class Scan:
    """An iterator over keys, values or items."""

    cdef Cursor cursor
    cdef Route route
    cdef bytes low, high
    cdef bint reverse, running, finished
    cdef int mode, batch
    cdef object on_end, keep
    cdef list waiting  # the epochs not yet begun
    cdef Home home
    cdef tuple record  # the block being read, or None when this epoch has no more
    cdef int unread_low, unread_high  # its entries that are still to come
    cdef bytes far  # the code of the bound that the scan runs towards
    cdef Entries window  # in the order of the scan
    cdef Py_ssize_t position, batch_start, batch_end
    cdef Span keys[LANES]
    cdef Buffer scratch

    def __cinit__(
        self, Cursor cursor not None, Route route not None, bytes low not None, bytes high,
        bint reverse, int mode, bint just_one=False, on_end=None, keep=None,
    ):
        """`just_one` spares the reading ahead. `on_end()` is called when the scan is exhausted.

        `keep` stays alive as long as the scan: its transaction, if nothing else refers to that.
        """
        cursor.check()
        self.cursor, self.route, self.low, self.high = cursor, route, low, high
        self.reverse, self.mode, self.on_end, self.keep = reverse, mode, on_end, keep
        self.batch = 1 if just_one else FIRST_BATCH
        self.waiting = homes(route, low, high)
        self.window = Entries.__new__(Entries)
        self.scratch = Buffer.__new__(Buffer)
        room(self.window.arena, 2048)

    def __iter__(self):
        return self

    def __next__(self):
        if self.finished:
            raise StopIteration
        self.cursor.check()
        if self.running:
            raise InvalidError("another thread is advancing this iterator")
        self.running = True
        try:
            if self.position < self.batch_end or self._next_batch():
                return self._take()
        finally:
            self.running = False
        self.finished = True
        if self.on_end is not None:
            self.on_end()
        raise StopIteration

    cdef inline object _take(self):
        cdef Py_ssize_t i = self.position
        self.position += 1
        key = None
        if self.mode & KEYS:
            key = self.route.keys.from_span(self.keys[i - self.batch_start])
            if self.mode == KEYS:
                return key
        value = self.home.value(
            self.cursor, value_at(self.window, i), entry(self.window, i).kind, self.route.values
        )
        return (key, value) if self.mode == ITEMS else value

    cdef bint _next_batch(self) except -1:
        """After an error the scan stands where it stood, so that it cannot skip what failed."""
        while self.record is not None and self.window.count - self.position < self.batch:
            if self.unread_low < self.unread_high:
                self._compact()
                self._read()
            elif self.reverse:
                self._enter(self.home.run.preceding(self.cursor, self.record[0]))
            else:
                self._enter(self.home.run.following(self.cursor, self.record[0]))
        if self.position == self.window.count:
            if not self.waiting:
                return False
            self._begin(self.waiting[-1 if self.reverse else 0])
            del self.waiting[-1 if self.reverse else 0]
            return self._next_batch()
        cdef int i, count = min(self.batch, self.window.count - self.position)
        if self.mode & KEYS:
            for i in range(count):
                self.keys[i] = key_at(self.window, self.position + i)
            self.home.kernel.decode_spans(self.keys, count, self.scratch, True)
        self.batch_start, self.batch_end = self.position, self.position + count
        self.batch = min(2 * self.batch, <int>LANES)
        return True

    cdef int _begin(self, Home home) except -1:
        cdef Found found
        near, far = (self.high, self.low or None) if self.reverse else (self.low, self.high)
        self.home = home
        self.far = None if far is None else home.code(far)
        if near is None:
            return self._enter(home.run.preceding(self.cursor, home.run.end))
        code = home.code(near)
        self._enter(home.run.lookup(self.cursor, span_of(code), &found))
        if self.reverse:
            self.unread_high = found.rank
        else:
            self.unread_low = found.rank
        return 0

    cdef int _enter(self, tuple record) except -1:
        self.unread_high = 0 if record is None else count_entries(span_of(record[1]))
        self.unread_low, self.record = 0, record
        return 0

    cdef int _read(self) except -1:
        """Add entries of the block to the window: only what the first batch lacks, and then all."""
        cdef Entries window = self.window
        cdef int first = self.unread_low, end = self.unread_high
        cdef Py_ssize_t base = window.count, i
        if self.batch <= FIRST_BATCH and self.reverse:
            first = max(first, end - (self.batch - (base - self.position)))
        elif self.batch <= FIRST_BATCH:
            end = min(end, first + self.batch - (base - self.position))
        unpack_slice(span_of(self.record[1]), first, end, window)
        if self.reverse:
            self.unread_high = first
        else:
            self.unread_low = end
        cdef Py_ssize_t low = base, high = window.count, far
        if self.far is not None:
            far = window.lower_bound(span_of(self.far), low, high)
            if far > low if self.reverse else far < high:
                self.record = None
            low, high = (far, high) if self.reverse else (low, far)
        cdef Entry* index = entry(window, 0)
        if self.reverse:
            for i in range((high - low) // 2):
                index[low + i], index[high - 1 - i] = index[high - 1 - i], index[low + i]
            memmove(index + base, index + low, (high - low) * sizeof(Entry))
        window.count = base + high - low
        return 0

    cdef int _compact(self) except -1:
        """Drop what was returned, once the window has grown."""
        cdef Entries rest
        cdef Py_ssize_t i
        if self.position and self.window.arena.size > 8192:
            rest = Entries.__new__(Entries)
            room(rest.arena, 12288)
            for i in range(self.position, self.window.count):
                push_copy(rest, self.window, i)
            self.window = rest
            self.position = self.batch_start = self.batch_end = 0
        return 0


def last_key(Scan scan not None):
    """The raw key of what a scan returned last."""
    scan.window.checked(scan.position - 1)
    if scan.mode & KEYS:
        return bytes_of(scan.keys[scan.position - 1 - scan.batch_start])
    cdef Span key = key_at(scan.window, scan.position - 1)
    scan.home.kernel.decode_spans(&key, 1, scan.scratch, False)
    return bytes_of(key)
