"""A table with a `ttl`, within a transaction.

A deadline is the milliseconds since 1970 in 6 bytes, big-endian, and all ones for never. An entry
has expired once the clock has reached it. It follows the value, so that a value codec starts on
the same bytes as in any other table.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport int64_t, uint8_t
from libc.string cimport memcpy

cimport cython

from keystore._support.buffer cimport Span, span_of
from keystore._tables cimport positions
from keystore._tables.epoch_view cimport ENTRIES
from keystore._tables.lookup cimport lookup
from keystore._tables.scan cimport ITEMS, KEYS, VALUES, Iterator, Scan
from keystore._tables.schema cimport TableSchema
from keystore._tables.view cimport TableView
from keystore._txn.state cimport TransactionState
from keystore._txn.table cimport RawTable, position
from keystore._types.converter cimport Converter

import time
from hashlib import blake2b
from itertools import islice

from keystore._errors import CorruptionError, InvalidError
from keystore._expiry.expired import ExpiredKeys
from keystore._tables import layout
from keystore._txn.collect import name_pair
from keystore._types.options import MAX_VALUE, seconds_to_live

cpdef enum:
    DEADLINE_SIZE = 6

cdef enum:
    LONG_KEY = 1024  # bytes. The index has a longer key as its value, since a key has a limit.
    # Expired entries are reclaimed in steps, since a step has a fixed cost. Each deletes up to
    # twice as many entries as there were writes since the last, so that a backlog shrinks.
    RECLAIM_STRIDE = 32
    RECLAIM_SPEED = 2
    PAGE = 4096  # a longer value counts as one write for each page, and so brings the step nearer
    BATCH = 4096  # entries that are in memory at once

cdef int64_t NEVER = (1LL << 48) - 1
cdef dict time_functions = vars(time)


cdef int64_t now() except -1:
    """The clock is looked up at each call, so that a program's tests can replace it."""
    cdef double milliseconds = <double>time_functions["time"]() * 1000
    return <int64_t>min(max(milliseconds, 0), <double>(NEVER - 2))


cdef int64_t after(int64_t moment, double seconds) noexcept:
    if seconds * 1000 >= NEVER - moment:
        return NEVER
    return moment + max(<int64_t>(seconds * 1000 + 0.5), 1)


cdef inline int64_t read_deadline(const uint8_t* data) noexcept:
    cdef int64_t deadline = 0
    cdef int i
    for i in range(DEADLINE_SIZE):
        deadline = deadline << 8 | data[i]
    return deadline


cdef bytes joined(bytes before, int64_t deadline, bytes behind):
    cdef bytes whole = PyBytes_FromStringAndSize(NULL, len(before) + DEADLINE_SIZE + len(behind))
    cdef char* out = PyBytes_AS_STRING(whole)
    cdef int i
    memcpy(out, PyBytes_AS_STRING(before), len(before))
    for i in range(DEADLINE_SIZE):
        out[len(before) + i] = <char>(deadline >> 8 * (DEADLINE_SIZE - 1 - i))
    memcpy(out + len(before) + DEADLINE_SIZE, PyBytes_AS_STRING(behind), len(behind))
    return whole


cpdef bytes with_deadline(bytes value, int64_t deadline):
    if len(value) + DEADLINE_SIZE > MAX_VALUE:
        raise InvalidError(
            f"a value of {len(value):,} bytes is over the limit of {MAX_VALUE - DEADLINE_SIZE:,} "
            "bytes for a table with a ttl"
        )
    return joined(value, deadline, b"")


cpdef int64_t deadline_of(bytes stored) except -1:
    if len(stored) < DEADLINE_SIZE:
        raise CorruptionError("a value of a table with a ttl has no deadline")
    return read_deadline(span_of(stored).data + len(stored) - DEADLINE_SIZE)


cdef inline object value_of(bytes stored, Converter values):
    """`deadline_of` must have checked the size."""
    return values.from_span(Span(span_of(stored).data, len(stored) - DEADLINE_SIZE))


@cython.binding(False)
def live_value(bytes stored, TableView view not None, default, bint want_value, /):
    """What a lookup outside any transaction gives, if it has found `stored` or None."""
    if stored is None or deadline_of(stored) <= now():
        return default
    return value_of(stored, view.schema.given_values) if want_value else None


cpdef tuple index_entry(bytes key, int64_t deadline):
    """The key and value that the index has for an entry, or None if that never expires."""
    if deadline == NEVER:
        return None
    if len(key) <= LONG_KEY:
        return joined(b"", deadline, key), b""
    return joined(b"", deadline, key[:LONG_KEY] + blake2b(key, digest_size=16).digest()), key


cdef inline bytes indexed_key(bytes name, bytes value):
    """The raw key that an entry of the index stands for."""
    if len(name) < DEADLINE_SIZE:
        raise CorruptionError("a key of an index of deadlines has no deadline")
    return value or name[DEADLINE_SIZE:]


@cython.final
cdef class Expiring:
    """In place of a value in `update`: the value with a deadline, in seconds since 1970."""

    cdef readonly object value
    cdef readonly double deadline

    def __init__(self, value, double deadline):
        self.value, self.deadline = value, deadline


@cython.final
cdef class ExpiringTable(RawTable):
    """The methods of `RawTable` see all stored entries, with their deadlines, as bytes.

    Invariant: the index has exactly the `index_entry` of each stored entry. A write therefore does
    all that can fail before it changes either table, or else fails the transaction.
    """

    cdef Converter values
    cdef int64_t moment  # by which the whole transaction judges
    cdef RawTable _index
    cdef bint is_purged  # whether a step of reclaiming has found all that there is

    def __cinit__(self, TransactionState state not None, TableView view not None):
        if not state.moment:
            state.moment = now()
        self.moment, self.values = state.moment, view.schema.given_values

    cpdef RawTable index(self, bint create=False):
        """The index of deadlines. It is None until an entry has had a deadline."""
        if self._index is None:
            name = layout.DEADLINES + self.view.schema.name
            view = self.state.find(name)
            if view is None and create:
                view = self.state.create(name, {"key_codec": self.view.schema.fields["key_codec"]})
            if view is not None:
                self._index = RawTable.__new__(RawTable, self.state, view)
        return self._index

    def deadline_after(self, double seconds):
        return after(self.moment, seconds)

    # Lookups

    cdef inline bytes stored(self, bytes key):
        return RawTable.find(self, key, None, True)

    cdef object find(self, bytes key, object default, bint want_value):
        cdef bytes stored = self.stored(key)
        if stored is None or deadline_of(stored) <= self.moment:
            return default
        return value_of(stored, self.values) if want_value else None

    cdef int find_many(self, list keys, list values) except -1:
        cdef list found = []
        cdef bytes stored
        RawTable.find_many(self, keys, found)
        for stored in found:
            is_live = stored is not None and deadline_of(stored) > self.moment
            values.append(value_of(stored, self.values) if is_live else None)
        return 0

    def time_left(self, bytes key not None):
        cdef bytes stored = self.stored(key)
        cdef int64_t deadline = 0 if stored is None else deadline_of(stored)
        if deadline <= self.moment:
            return None
        return float("inf") if deadline == NEVER else <double>(deadline - self.moment) / 1000

    # Scans

    cpdef object scan(self, bytes low, bytes high, bint reverse, int mode, bint just_one):
        if mode == KEYS and not self.expired_count():  # then no value need be read
            return RawTable.scan(self, low, high, reverse, KEYS, just_one)
        cdef LiveScan live = LiveScan.__new__(LiveScan)
        live.source = RawTable.scan(self, low, high, reverse, mode | VALUES, just_one)
        live.moment, live.mode, live.values = self.moment, mode, self.values
        return live

    def scan_and_end(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one):
        """A reader's scan, which ends the transaction when it is exhausted."""
        scan = self.scan(low, high, reverse, mode, just_one)
        (<Scan?>((<LiveScan>scan).source if type(scan) is LiveScan else scan)).ends_storage = True
        return scan

    def with_deadlines(self):
        """The live entries, with each value as an `Expiring`."""
        for key, stored in RawTable.scan(self, b"", None, False, ITEMS, False):
            deadline = deadline_of(stored)
            if deadline > self.moment:
                seconds = float("inf") if deadline == NEVER else <double>deadline / 1000
                yield key, Expiring(value_of(stored, self.values), seconds)

    # Counts and positions

    cdef inline bytes first_live(self):
        """The bound in the index below which all entries have expired."""
        return joined(b"", self.moment + 1, b"")

    cpdef Py_ssize_t expired_count(self) except -1:
        """Of the entries that are still stored."""
        self.check()
        return 0 if self.index() is None else self._index.count(b"", self.first_live())

    cdef object expired_keys(self):
        """Readers of one commit share these, and a writer has its own."""
        cdef dict memo = self.cursor.memo if self.writer is None else self.state.expired
        if memo is None:
            memo = self.state.expired = self.state.expired or {}
        name = "expired", self.view.schema.id
        return memo.get(name) or memo.setdefault(name, ExpiredKeys())

    cdef object sorted_expired(self, Py_ssize_t expired):
        return self.expired_keys().up_to(self.first_live(), expired, self._keys_between)

    def _keys_between(self, bytes low not None, bytes high not None):
        scan = Scan.over(self.cursor, self._index.flushed(), low, high, False, ITEMS, False)
        return [indexed_key(name, value) for name, value in scan]

    cpdef Py_ssize_t count(self, bytes low, bytes high) except -1:
        cdef Py_ssize_t stored = RawTable.count(self, low, high), live = 0
        cdef Py_ssize_t expired = self.expired_count() if stored else 0
        if not expired or stored == self.view.total(ENTRIES):
            return stored - expired
        if expired == self.view.total(ENTRIES):
            return 0
        if self.expired_keys().prefers_scan(stored, expired):
            for value in Scan.over(self.cursor, self.view, low, high, False, VALUES, False):
                live += deadline_of(value) > self.moment
            return live
        keys = self.sorted_expired(expired)
        return stored - ((expired if high is None else keys.below(high)) - keys.below(low))

    cpdef object item_at(self, object index):
        cdef TableView view = self.flushed()
        cdef Py_ssize_t expired = self.expired_count(), middle
        cdef Py_ssize_t wanted = position(index, view.total(ENTRIES) - expired)
        # Search for the first stored entry that has `wanted + 1` live ones up to itself.
        cdef Py_ssize_t low = wanted, high = wanted + expired
        keys = self.sorted_expired(expired) if expired else None
        while low < high:
            middle = (low + high) // 2
            raw = view.schema.keys.pack(positions.item_at(self.cursor, view, middle)[0])
            if middle - keys.below(raw + b"\0") < wanted:
                low = middle + 1
            else:
                high = middle
        key, stored = positions.item_at(self.cursor, view, low)
        if deadline_of(stored) <= self.moment:
            raise CorruptionError(f"{self.describe_index()} lacks an entry")
        return key, value_of(stored, self.values)

    def describe_index(self):
        return layout.describe_table(layout.DEADLINES + self.view.schema.name)

    # Single writes

    cdef int replace(self, bytes key, bytes old, bytes new) except -1:
        """Change a stored value and the index together. None stands for no entry."""
        cdef int64_t before = NEVER if old is None else deadline_of(old)
        cdef int64_t deadline = NEVER if new is None else deadline_of(new)
        cdef tuple removed = None, added = None
        if before != deadline:
            removed, added = index_entry(key, before), index_entry(key, deadline)
            self.index(True)
        self.state._changes_under_way += 1  # as `changing` does, without its cost
        try:
            self.state.put(self.writer, key, new)
            if removed is not None:
                self.state.put(self._index.writer, removed[0], None)
            if added is not None:
                self.state.put(self._index.writer, added[0], added[1])
            if before <= self.moment and self.state.expired:
                self.expired_keys().discard(key)
        except BaseException as error:
            self.state.fail(error)
            raise
        finally:
            self.state._changes_under_way -= 1
        return 0

    cpdef put(self, bytes key, object value, object ttl):
        cdef TableSchema schema = self.view.schema
        cdef double seconds = schema.ttl if ttl is None else seconds_to_live(ttl)
        cdef bytes new = with_deadline(self.values.pack(value), after(self.moment, seconds))
        self.writing()
        schema.writes_until_reclaim -= 1 + len(new) // PAGE
        if schema.writes_until_reclaim < 0:
            schema.writes_until_reclaim = RECLAIM_STRIDE - 1
            self.reclaim(RECLAIM_SPEED * RECLAIM_STRIDE)
        self.replace(key, self.stored(key), new)

    cdef int delete(self, bytes key) except -1:
        self.writing()
        cdef bytes old = self.stored(key)
        if old is None or deadline_of(old) <= self.moment:
            return False
        self.replace(key, old, None)
        return True

    cpdef object pop_end(self, bint reverse):
        """The expired entries on the way are deleted, so that the next pop need not pass them."""
        cdef Scan scan
        cdef bint has_live = False
        while True:
            scan = self.scan_from_end(reverse)
            item = next(scan, None)
            if item is None:
                return None
            key, stored = item
            self.writing()
            if deadline_of(stored) > self.moment:
                item = key, value_of(stored, self.values)
            elif not has_live:
                if not self.count(b"", None):
                    return None
                has_live = True
                continue  # with a new scan, as counting has flushed the table
            else:
                item = None
            self.replace(scan.last_key(), stored, None)
            self.keep_for_next_pop(scan)
            if item is not None:
                return item

    # Reclaiming

    cdef int reclaim(self, Py_ssize_t limit) except -1:
        """A write's share. It goes on where the last ended, so that damage cannot hold it up."""
        if self.is_purged:
            return 0
        cdef TableSchema schema = self.view.schema
        while limit > 0:
            asked = min(limit, <Py_ssize_t>BATCH)
            due = self.due(schema.reclaim_from or b"", asked)
            for name, value in due:
                try:
                    stored = self.expired_value(indexed_key(name, value))
                except CorruptionError:
                    continue  # the calls that ask for this key report it
                self.replace(indexed_key(name, value), stored, None)
            if len(due) < asked:
                self.is_purged, schema.reclaim_from = not schema.reclaim_from, None
                break
            schema.reclaim_from, limit = due[-1][0] + b"\0", limit - asked
        return 0

    def purge(self, Py_ssize_t limit):
        self.writing()
        cdef Py_ssize_t deleted = 0
        while due := self.due(b"", min(limit - deleted, <Py_ssize_t>BATCH)):
            for key in sorted([indexed_key(name, value) for name, value in due]):
                self.replace(key, self.expired_value(key), None)
            deleted += len(due)
        return deleted

    cdef list due(self, bytes low, Py_ssize_t limit):
        """The index's first entries from `low` on, as far as they have expired."""
        if self.index() is None:
            return []
        view = self._index.flushed()
        scan = Scan.over(self.cursor, view, low, self.first_live(), False, ITEMS, False)
        return list(islice(scan, limit))

    cdef bytes expired_value(self, bytes key):
        """An entry's own deadline decides whether it is deleted, whatever the index says."""
        cdef bytes stored = self.stored(key)
        if stored is None or deadline_of(stored) > self.moment:
            raise CorruptionError(f"{self.describe_index()} has a stray entry")
        return stored

    # Large writes

    def update(self, pairs):
        writer, state = self.writing(), self.state
        with state.staging(writer) as staged:
            # If this raises, nothing has changed. The pairs' iterator may use the transaction.
            staged.read(self._raw_pairs(pairs), None, None)
            self.writing()
            self.reclaim(RECLAIM_SPEED * staged.puts)
            with state.changing():
                self.change_index(self._index_changes(staged))
                return state.apply(writer, staged)

    def _raw_pairs(self, pairs):
        cdef Converter keys = self.view.schema.keys
        cdef int64_t usual = after(self.moment, self.view.schema.ttl), deadline
        for pair in pairs:
            try:
                key, value = pair
                deadline = usual
                if type(value) is Expiring:
                    value, deadline = value.value, after(0, max(value.deadline, 0))
                raw = keys.pack(key), with_deadline(self.values.pack(value), deadline)
            except (TypeError, ValueError) as error:
                name_pair(error, pair)
                raise
            yield raw

    def _index_changes(self, staged):
        cdef TableView view = self.flushed()
        cdef bint was_empty = not view.total(ENTRIES)
        cdef int64_t before, deadline
        for entries, low, high in staged.batches():
            for i in range(low, high):
                key = entries.key(i)
                old = None if was_empty else lookup(self.cursor, view, key, None, True)
                before = NEVER if old is None else deadline_of(old)
                deadline = deadline_of(staged.fetch(*entries.value(i)))
                if before != deadline and before != NEVER:
                    yield index_entry(key, before)[0], None
                if before != deadline and deadline != NEVER:
                    yield index_entry(key, deadline)

    def change_index(self, changes):
        """Apply any number of changes, in any order. `state.changing()` must surround this."""
        with self.state.staging(None) as staged:
            staged.read(changes, None, None)
            if staged.changes:
                self.state.apply(self.index(True).writer, staged)
        self.state.expired = None

    def delete_range(self, bytes low not None, bytes high):
        self.writing()
        cdef Py_ssize_t expired = self.expired_count()
        self.flushed()
        with self.state.changing():
            if self.index() is not None:
                try:
                    self.change_index(self._deletions_by_entries(low, high))
                except CorruptionError:
                    self.check()  # which raises unless the error came before any change
                    self.change_index(self._deletions_by_index(low, high))
            deleted = self.state.delete_range(self.writer, low, high)
        return deleted - (expired - self.expired_count())

    def _deletions_by_entries(self, bytes low, bytes high):
        cdef Scan scan = Scan.over(self.cursor, self.view, low, high, False, ITEMS, False)
        scan.keys_as_bytes = True
        for key, stored in scan:
            if (entry := index_entry(key, deadline_of(stored))) is not None:
                yield entry[0], None

    def _deletions_by_index(self, bytes low, bytes high):
        """The same without reading the range, so that a damaged one can be deleted."""
        for name, value in Scan.over(self.cursor, self._index.view, b"", None, False, ITEMS, False):
            key = indexed_key(name, value)
            if low <= key and (high is None or key < high):
                yield name, None

    def clear(self):
        self.writing()
        with self.state.changing():
            if self.index() is not None:
                self._index.clear()
            self.state.clear(self.writer)
            self.state.expired = None


@cython.final
cdef class LiveScan(Iterator):
    """Passes on the entries of a scan of stored values, if they have not expired."""

    cdef object source
    cdef int64_t moment
    cdef int mode
    cdef Converter values

    def __next__(self):
        cdef bytes stored
        for item in self.source:
            stored = item if self.mode == VALUES else (<tuple>item)[1]
            if deadline_of(stored) <= self.moment:
                continue
            if self.mode == KEYS:
                return (<tuple>item)[0]
            value = value_of(stored, self.values)
            return value if self.mode == VALUES else ((<tuple>item)[0], value)
        raise StopIteration
