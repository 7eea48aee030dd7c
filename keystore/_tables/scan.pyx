"""Scans of the raw keys in [low, high). `high` is None for no bound.

In mid-move a range lies in two epochs, one after the other. Its bounds are encoded once for each,
and compared as bytes. A scan unpacks entries from pages into a window, merges those with the writes
that wait in the log, and decodes the keys in batches, since the decoder is fastest on many at once.
Windows and batches start small and grow, so a short scan does little more than it is asked for.
"""

from cpython.ref cimport Py_INCREF, PyObject

cimport cython

from keystore._blocks.entries cimport DELETED, INLINE, PACKED, Entry, entry, key_at, value_at
from keystore._blocks.page cimport unpack_slice
from keystore._blocks.values cimport Found
from keystore._log.overlay cimport item_code, item_value, step
from keystore._storage.cursor cimport needs_check
from keystore._support.buffer cimport bytes_of, compare, contents, room, span_of
from keystore._support.interrupts cimport take_turns
from keystore._types.converter cimport AS_BYTES, BY_FUNCTIONS
from keystore.codec._keys.kernel cimport LANES
from keystore.codec._values.stored cimport VALUE_BATCH

from keystore._errors import InvalidError

cdef extern from "Python.h":
    Py_ssize_t Py_REFCNT(PyObject*)
    PyObject* PyTuple_GET_ITEM(PyObject*, Py_ssize_t)
    void PyTuple_SET_ITEM(PyObject*, Py_ssize_t, object)
    void Py_DECREF(PyObject*)
    const unsigned long PY_VERSION_HEX

cdef enum:
    DECODED = PACKED + 1  # a kind of value that only a scan's batch has
    FIRST_BATCH = 20  # a page of results, without decoding much that is never asked for
    MAX_WINDOW = 1024  # entries
    MAX_WINDOW_BYTES = 1 << 18


cdef class Iterator:
    """What the scans of readers and of writers have in common."""

    def __iter__(self):
        return self

    def __repr__(self):
        return "<keystore iterator>"

    def __reduce__(self):
        raise TypeError("an iterator cannot be pickled or copied, but its table can")


@cython.final
cdef class Scan(Iterator):
    """An iterator over keys, values or items."""

    def __init__(self):
        raise TypeError("an iterator comes from a table or a range")

    @staticmethod
    cdef Scan over(
        Cursor cursor, TableView view, bytes low, bytes high, bint reverse, int mode, bint just_one
    ):
        """`just_one` spares the reading ahead."""
        cursor.check()
        cdef Scan scan = Scan.__new__(Scan)
        scan.cursor, scan.schema, scan.low, scan.high = cursor, view.schema, low, high
        scan.reverse, scan.mode = reverse, mode
        scan.window_size = scan.batch_size = 1 if just_one else FIRST_BATCH
        scan.values_as_bytes = scan.schema.values._form == AS_BYTES
        scan.keys_as_bytes = scan.schema.keys._form == AS_BYTES
        # As dict's iterator does, fill the last pair again if nobody kept it. That is safe for
        # types that hold no other objects, and until tuples began to remember their hash.
        scan.reuses_pair = PY_VERSION_HEX < 0x030E0000 and BY_FUNCTIONS not in (
            scan.schema.keys._form, scan.schema.values._form
        )
        scan.epochs = view.epochs_of(low, high)
        scan.window = Entries.__new__(Entries)
        room(scan.window.arena, 0 if just_one else 1024)
        scan.memory, scan.scratch = Buffer.__new__(Buffer), Buffer.__new__(Buffer)
        return scan

    cdef int take_turn(self) except -1:
        """`list` and its like run no Python between items, so Ctrl-C would wait for the end."""
        self.owes_turn = False
        return take_turns()

    def __next__(self):
        if self.owes_turn:
            self.take_turn()
        if self.finished or self.cursor is None:
            raise StopIteration
        if needs_check(self.cursor):
            self.cursor.check()
        if self.running:
            raise InvalidError("another thread is advancing this iterator")
        self.running = True
        try:
            if self.position < self.count:
                return self._take()
            if self._merge_batch(self.batch_size):
                self._decode_batch()
                return self._take()
        finally:
            self.running = False
        self.finished = True
        if self.ends_storage:
            self.storage.end()
        raise StopIteration

    cdef inline object _take(self):
        cdef int i = self.position
        self.position += 1
        cdef Span span
        if self.mode & KEYS:
            span = self.keys[i]
            key = bytes_of(span) if self.keys_as_bytes else self.schema.keys.from_span(span)
            if self.mode == KEYS:
                return key
        if i >= self.decoded_end:
            self._decode_values(i)
        span = self.values[i].span
        if self.values[i].kind == self.raw_kind:
            value = bytes_of(span) if self.values_as_bytes else self.schema.values.from_span(span)
        else:
            self.owes_turn = True
            value = self.epoch.value(self.cursor, span, self.values[i].kind, self.schema.values)
        if self.mode == VALUES:
            return value
        cdef PyObject* last = <PyObject*>self.pair
        if self.pair is not None and Py_REFCNT(last) == 1:
            replace_item(last, 0, key)
            replace_item(last, 1, value)
            return self.pair
        pair = key, value
        if self.reuses_pair:
            self.pair = pair
        return pair

    cdef int _decode_values(self, int start) except -1:
        """Decode the batch's next values together. Long and damaged ones are left as they are."""
        cdef Span spans[VALUE_BATCH]
        cdef StoredValue* waiting[VALUE_BATCH]
        cdef int count = 0, end = min(self.count, start + <int>VALUE_BATCH), i
        if self.value_scratch is None:
            self.value_scratch = Buffer.__new__(Buffer)
        for i in range(start, end):
            if self.values[i].kind == INLINE:
                spans[count], waiting[count] = self.values[i].span, self.values + i
                count += 1
        self.epoch.coder.decode_spans(spans, count, self.value_scratch)
        for i in range(count):
            if spans[i].data:
                waiting[i].span, waiting[i].kind = spans[i], DECODED
        self.decoded_end = end
        return 0

    cdef int skip(self, Py_ssize_t count) except -1:
        """Pass over entries without decoding them, before any has been taken."""
        self.window_size = min(count + 1, <Py_ssize_t>MAX_WINDOW)
        while count > 0 and self._merge_batch(min(count, <Py_ssize_t>MAX_WINDOW)):
            count -= self.count
            self.count = 0
        return 0

    cdef bytes last_key(self):
        """The raw key of what the scan returned last."""
        if self.position < 1:
            raise IndexError("the scan has returned nothing")
        cdef Span key = self.keys[self.position - 1]
        if not self.mode & KEYS:
            self.epoch.kernel.decode_spans(&key, 1, self.scratch, False)
        return bytes_of(key)

    cdef bint _merge_batch(self, int size) except -1:
        """After an error the scan stands where it stood, so that it cannot skip what failed."""
        cdef EpochView part
        if self.failure is not None:
            raise self.failure
        self.position = self.count = 0
        while True:
            if self.taken == self.window.count and self.owner is not None:
                self._fill_window()
            self._merge(size)
            if self.count:
                return True
            if self.owner is not None or self.taken < self.window.count:
                self.window_size = max(self.window_size, 2 * FIRST_BATCH)  # to get past deletions
            elif self.epochs:
                part = self.epochs[-1 if self.reverse else 0]
                near = self.high if self.reverse else self.low or None
                self.begin_at(part, None if near is None else part.epoch.encode(near))
                del self.epochs[-1 if self.reverse else 0]
            else:
                return False

    cdef int _decode_batch(self) except -1:
        if self.mode & KEYS:
            if self.reverse:
                turn_round(self.keys, self.count)
            try:
                self.epoch.kernel.decode_spans(self.keys, self.count, self.scratch, True)
            except BaseException as error:
                self.failure, self.count = error, 0
                raise
            if self.reverse:
                turn_round(self.keys, self.count)
        self.decoded_end = self.count if self.epoch.coder is None else 0
        self.owes_turn = self.batch_size > FIRST_BATCH
        self.batch_size = min(2 * self.batch_size, <int>LANES)
        return 0

    cdef int begin_at(self, EpochView part, Buffer near) except -1:
        """Start to read an epoch from a code, or from its end if `near` is None."""
        cdef Epoch epoch = part.epoch
        cdef Overlay overlay = part.log.waiting(self.cursor)
        cdef Found found
        cdef Span start = Span(NULL, 0)
        far = self.low or None if self.reverse else self.high
        self.epoch, self.far = epoch, None if far is None else epoch.encode(far)
        self.raw_kind = INLINE if epoch.coder is None else DECODED
        if near is not None:
            self._enter(part.search_pages(self.cursor, contents(near), &self.page, &found))
            if self.reverse:
                self.unread_high = found.rank
            else:
                self.unread_low = found.rank
        elif self.reverse:
            self._enter(epoch.run.previous_page(self.cursor, span_of(epoch.run.end), &self.page))
        else:
            self._enter(epoch.run.next_page(self.cursor, span_of(epoch.run.tag), &self.page))
        if overlay is not None:
            self.overlay = overlay.copy()  # a writer goes on changing its own
            if near is None and not self.reverse:
                near = Buffer.__new__(Buffer)
                room(near, 0)
            if near is not None:
                start = contents(near)
            self.overlay.seek(start, 1 - 2 * self.reverse, &self.walk)
            self._clip_walk()
        return 0

    cdef void _enter(self, object owner) noexcept:
        self.owner, self.unread_low = owner, 0
        self.unread_high = 0 if owner is None else self.page.count

    cdef int _fill_window(self) except -1:
        self.window.clear()
        self.taken = 0
        while self.owner is not None and self.window.count < self.window_size:
            if self.window.arena.size > MAX_WINDOW_BYTES:
                break
            if self.unread_low < self.unread_high:
                self._unpack()
            elif self.reverse:
                self._enter(self.epoch.run.previous_page(self.cursor, self.page.name, &self.page))
            else:
                self._enter(self.epoch.run.next_page(self.cursor, self.page.name, &self.page))
        self.window_size = min(2 * self.window_size, <Py_ssize_t>MAX_WINDOW)
        return 0

    cdef int _unpack(self) except -1:
        """Add the page's next entries to the window, up to the far bound."""
        cdef Entries window = self.window
        cdef Py_ssize_t base = window.count, i
        cdef int count = min(self.unread_high - self.unread_low, self.window_size - base)
        cdef int first = self.unread_high - count if self.reverse else self.unread_low
        unpack_slice(&self.page, first, first + count, window)
        cdef Entry* added = entry(window, base)
        if self.reverse:
            self.unread_high -= count
            for i in range(count // 2):
                added[i], added[count - 1 - i] = added[count - 1 - i], added[i]
        else:
            self.unread_low += count
        if self.far is not None:
            i = self._earlier_than(contents(self.far), base, window.count)
            if self.reverse and i < window.count:  # the low bound is within the range
                i += not compare(key_at(window, i), contents(self.far))
            if i < window.count:
                window.count = i
                self.unread_low = self.unread_high
                self.owner = None
        return 0

    cdef Py_ssize_t _earlier_than(self, Span code, Py_ssize_t low, Py_ssize_t high) noexcept:
        """Where the entries of window[low:high] end that the scan meets before a code."""
        cdef Py_ssize_t middle
        cdef int order
        while low < high:
            middle = (low + high) >> 1
            order = compare(key_at(self.window, middle), code)
            if order > 0 if self.reverse else order < 0:
                low = middle + 1
            else:
                high = middle
        return low

    cdef int _merge(self, int size) except -1:
        """Fill the batch until it has `size` entries, or the window has run out."""
        cdef Entries window = self.window
        self.keys = <Span*>room(self.memory, size * (sizeof(Span) + sizeof(StoredValue)))
        self.values = <StoredValue*>(self.keys + size)
        cdef Py_ssize_t end, i
        cdef int count = 0
        while count < size:
            end = min(window.count, self.taken + size - count)
            if self.walk.item:
                end = self._earlier_than(item_code(self.walk.item), self.taken, end)
            for i in range(self.taken, end):
                self.keys[count] = key_at(window, i)
                self.values[count].span = value_at(window, i)
                self.values[count].kind = entry(window, i).kind
                count += 1
            self.taken = end
            if count == size or not self.walk.item:
                break
            if end < window.count:
                self.taken += not compare(key_at(window, end), item_code(self.walk.item))
            elif self.owner is not None:
                break
            if self.walk.item.kind != DELETED:
                self.keys[count] = item_code(self.walk.item)
                self.values[count].span = item_value(self.walk.item)
                self.values[count].kind = self.walk.item.kind
                count += 1
            self._step()
        self.count = count
        return 0

    cdef void _step(self) noexcept:
        step(&self.walk, 1 - 2 * self.reverse)
        self._clip_walk()

    cdef void _clip_walk(self) noexcept:
        if self.walk.item and self.far is not None:
            if (compare(item_code(self.walk.item), contents(self.far)) < 0) == self.reverse:
                self.walk.item = NULL


cdef inline void replace_item(PyObject* pair, Py_ssize_t i, object item) noexcept:
    cdef PyObject* before = PyTuple_GET_ITEM(pair, i)
    Py_INCREF(item)
    PyTuple_SET_ITEM(pair, i, item)
    Py_DECREF(before)


cdef void turn_round(Span* spans, int count) noexcept:
    cdef int i
    for i in range(count // 2):
        spans[i], spans[count - 1 - i] = spans[count - 1 - i], spans[i]
