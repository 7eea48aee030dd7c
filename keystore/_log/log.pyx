"""An epoch's log: the writes that have not reached its pages yet, in the order they were made.

An operation is a varint, 8 * the code's size + its number; for most, a varint size of a value;
the code; and the value.

    0-3  put      plus 1 if the value is large, and plus 2 if the pages have the code
    4    delete   of a code that the pages have. No value.
    5    cancel   delete of a code that only the log has. No value.
    6    folded   the waiting writes from the code up to the value are in the pages now
    7    swept    likewise, from the sweep's position up to the code, its new one. No value.

An empty upper bound is no bound. Replaying the operations from `start` to `end` gives the overlay.
A sweep sets `mark` to the log's end as it begins. When it has passed the last code, nothing from
before the mark still waits, so the log starts there from then on. A log in which nothing waits is
dropped, and starts afresh at the next record of the stream.
"""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy

cimport cython

from keystore._blocks.entries cimport DELETED, entry, key_at, push, value_at
from keystore._log.overlay cimport Walk, item_code, item_value, step
from keystore._log.stream cimport BODY
from keystore._support.buffer cimport (
    append, append_varint, bytes_of, compare, contents, first_word, padded, span_of, take_varint,
)
from keystore._support.seal cimport extend_checksum

from keystore._errors import CorruptionError

cdef enum:
    IN_PAGES = 2
    DELETE = 4
    CANCEL = 5
    FOLDED = 6
    SWEPT = 7

# Replaying a log takes as long as searching it several times. So if it has LONG_LOG operations, a
# process's first SEARCHES lookups search it instead.
SEARCHES = 2
LONG_LOG = 1000

cdef Span NOTHING = Span(<const uint8_t*>b"", 0)
cdef Span ALL = Span(NULL, 0)


cdef inline bint has_value(int operation) noexcept:
    return operation < DELETE or operation == FOLDED


cdef inline Span as_bound(Span high) noexcept:
    return high if high.size else Span(NULL, 0)


cdef int apply(Overlay overlay, int operation, Span code, Span value) except -1:
    cdef Buffer other
    if operation < DELETE:
        overlay.set(code, value, operation & 1, not operation & IN_PAGES)
    elif operation == DELETE:
        overlay.set(code, NOTHING, DELETED, -1)
    elif operation == CANCEL:
        other = padded(code)
        append(other, span_of(b"\0"))  # the least string above the code
        overlay.remove(code, contents(other))
    elif operation == FOLDED:
        overlay.remove(code, as_bound(value))
    else:
        other = padded(span_of(overlay.swept))
        overlay.remove(contents(other), as_bound(code))
        overlay.swept = bytes_of(code)
    return 0


cdef inline int take_operation(
    const uint8_t** at, const uint8_t* end, Span* code, Span* value
) noexcept:
    """Read an operation and step over it. Return its number, or -1 if it is malformed."""
    cdef Py_ssize_t head = take_varint(at, end)
    cdef Py_ssize_t size = take_varint(at, end) if has_value(head & 7) else 0
    if head < 0 or size < 0 or (head >> 3) + size > end - at[0]:
        return -1
    code[0], value[0] = Span(at[0], head >> 3), Span(at[0] + (head >> 3), size)
    at[0] += (head >> 3) + size
    return head & 7


cdef Py_ssize_t replay(Overlay overlay, Span data, Span only) except -2:
    """Return the number of operations, or -1 if they are malformed.

    Unless `only` is ALL, the writes of all other codes are passed over.
    """
    cdef const uint8_t* at = data.data
    cdef const uint8_t* end = at + data.size
    cdef Py_ssize_t count = 0
    cdef Span code, value
    cdef int operation
    while at < end:
        operation = take_operation(&at, end, &code, &value)
        if operation < 0:
            return -1
        if only.data == NULL or operation >= FOLDED or (
            first_word(code) == first_word(only) and not compare(code, only)
        ):
            apply(overlay, operation, code, value)
        count += 1
    return count


def operation_at(bytes stream not None, Py_ssize_t start):
    """Where an operation ends, its code and its value, or None if the stream has no whole one.

    An operation that names a range has None for a code.
    """
    if not 0 <= start <= len(stream):
        return None
    cdef const uint8_t* at = span_of(stream).data + start
    cdef Span code, value
    cdef int operation = take_operation(&at, span_of(stream).data + len(stream), &code, &value)
    if operation < 0:
        return None
    end = at - span_of(stream).data
    return end, None if operation >= FOLDED else bytes_of(code), bytes_of(value)


def waiting_after(bytes stream not None):
    """The writes that wait after a stream of whole operations, as changes."""
    cdef Log log = Log.__new__(Log, SharedLog(Stream(b"", "")))
    cdef Buffer data = padded(span_of(stream))
    log.overlay = Overlay.__new__(Overlay)
    replay(log.overlay, contents(data), ALL)
    return log.between(None, b"", None)


@cython.final
cdef class SharedLog:
    """What a process knows of one log: the overlays of the newest commits that it has seen.

    Only committed states get here. A log's offsets never repeat, so its end identifies one.
    """

    def __cinit__(self, Stream stream not None):
        self.stream, self.overlays = stream, [None] * RECENT

    cdef void offer(self, Overlay overlay, Position end) noexcept:
        if end.offset > self.ends[self.newest].offset:
            self.newest = (self.newest + 1) % RECENT
            self.ends[self.newest] = end
            self.overlays[self.newest] = overlay

    cdef int latest_within(self, const Extent* extent) noexcept:
        """The place of the latest known overlay that ends within a log's extent, or -1."""
        cdef int age, place
        for age in range(RECENT):
            place = (self.newest + RECENT - age) % RECENT
            if self.ends[place].offset <= extent.end.offset:
                is_known = self.overlays[place] is not None
                return place if is_known and self.ends[place].offset >= extent.start.offset else -1
        return -1

    cdef void forget(self) noexcept:
        cdef int place
        for place in range(RECENT):
            self.overlays[place], self.ends[place].offset = None, 0


@cython.final
cdef class Log:
    """The log as one commit has it, and what a writer adds to that."""

    def __cinit__(self, SharedLog shared not None):
        self.shared = shared

    cdef void restore(self, const void* extent) noexcept:
        memcpy(&self.extent, extent, sizeof(Extent))
        self.saved = self.extent
        if self.extent.start.offset == self.extent.end.offset:
            self.shared.offer(None, self.extent.end)
        else:
            self._find_base()  # now, before later commits take its place

    cdef Log copy(self):
        cdef Log other = Log.__new__(Log, self.shared)
        other.extent, other.saved, other.overlay = self.extent, self.saved, self.overlay
        other.base, other.base_end = self.base, self.base_end
        if self.unsaved is not None:
            other.overlay, other.unsaved = self.overlay.copy(), padded(contents(self.unsaved))
        return other

    @property
    def size(self):
        """In bytes."""
        return self.extent.end.offset - self.extent.start.offset

    @property
    def operations(self):
        return self.extent.end.count - self.extent.start.count

    @property
    def record_count(self):
        cdef uint64_t start = self.extent.start.offset, end = self.extent.end.offset
        return (end - 1) // BODY - start // BODY + 1 if start < end else 0

    cpdef uint64_t strides(self, uint64_t stride) noexcept:
        """How often the count of operations has passed a multiple of `stride` since the commit."""
        return self.extent.end.count // stride - self.saved.end.count // stride

    cdef bint is_read(self) noexcept:
        return self.overlay is not None or self.extent.start.offset == self.extent.end.offset

    cdef Overlay waiting(self, Cursor cursor):
        """The overlay, or None if nothing waits."""
        if not self.is_read():
            self._read(cursor)
        return self.overlay

    cdef Overlay waiting_for(self, Cursor cursor, Span code):
        """An overlay that is right about one code, which must lie in a Buffer.

        A process that opens a store for a lookup or two is spared building the whole overlay.
        """
        cdef Position start = self.extent.start, end = self.extent.end
        self._find_base()
        if self.base is not None or self.shared.searches >= SEARCHES:
            return self.waiting(cursor)
        if end.count - start.count < LONG_LOG:
            return self.waiting(cursor)
        self.shared.searches += 1
        cdef Buffer memory = Buffer.__new__(Buffer)
        cdef Overlay overlay = Overlay.__new__(Overlay)
        cdef Span data = self.shared.stream.read(cursor, start.offset, end.offset, memory)
        if extend_checksum(start.checksum, data) == end.checksum:
            if start.count + replay(overlay, data, code) == end.count:
                return overlay
        return self.waiting(cursor)  # which tells what is wrong

    cdef void _find_base(self) noexcept:
        cdef int place = self.shared.latest_within(&self.extent)
        if place >= 0 and (
            self.base is None or self.shared.ends[place].offset > self.base_end.offset
        ):
            self.base, self.base_end = self.shared.overlays[place], self.shared.ends[place]

    cdef int _read(self, Cursor cursor) except -1:
        """Build the overlay, by replaying only what follows the latest that this process has."""
        self._find_base()
        if self.base is not None:
            if self._read_from(cursor, self.base, self.base_end):
                return 0
            # Another file was copied over the store's, so that overlay is of another history.
            self.base = None
            self.shared.forget()
        if not self._read_from(cursor, Overlay.__new__(Overlay), self.extent.start):
            what = self.shared.stream.what
            raise CorruptionError(f"{what} is not the one that its table expects")
        return 0

    cdef bint _read_from(self, Cursor cursor, Overlay overlay, Position known) except -1:
        """Replay the log from `known` over a copy of `overlay`. Return whether its end fits."""
        cdef Position end = self.extent.end
        cdef Buffer memory = Buffer.__new__(Buffer)
        cdef Span data
        if known.offset != end.offset:
            data = self.shared.stream.read(cursor, known.offset, end.offset, memory)
            known.checksum = extend_checksum(known.checksum, data)
            if known.checksum == end.checksum:
                overlay = overlay.copy()
                overlay.expect(min(end.count - known.count, <uint64_t>data.size))
                self.replayed = replay(overlay, data, ALL)
                known.count += self.replayed
        if known.checksum != end.checksum or known.count != end.count:
            return False
        self.overlay, self.base = overlay, None
        self.shared.offer(overlay, end)
        return True

    cdef int _add(self, Cursor cursor, int operation, Span code, Span value) except -1:
        cdef Overlay overlay = self.waiting(cursor)
        if overlay is None or self.unsaved is None:
            self.overlay = Overlay.__new__(Overlay) if overlay is None else overlay.copy()
            self.unsaved = Buffer.__new__(Buffer)
        cdef Buffer out = self.unsaved
        cdef Py_ssize_t start = out.size
        cdef Position* end = &self.extent.end
        if operation == SWEPT and not self.overlay.swept:
            self.extent.mark = end[0]
        append_varint(out, code.size << 3 | operation)
        if has_value(operation):
            append_varint(out, value.size)
        append(out, code)
        append(out, value)
        cdef const uint8_t* after = out.data + out.size - value.size
        apply(self.overlay, operation, Span(after - code.size, code.size), Span(after, value.size))
        end.checksum = extend_checksum(end.checksum, Span(out.data + start, out.size - start))
        end.offset += out.size - start
        end.count += 1
        if not self.overlay.size:
            end.offset, end.checksum = (end.offset // BODY + 1) * BODY, 0
            self.extent.start = self.extent.mark = end[0]
            self.overlay = self.unsaved = None
        elif operation == SWEPT and not code.size:
            if not self.extent.start.offset <= self.extent.mark.offset <= end.offset:
                raise CorruptionError(f"{self.shared.stream.what} has its mark outside it")
            self.extent.start = self.extent.mark
        return 0

    cdef int write(self, Cursor cursor, Span code, Span value, int kind, bint in_pages) except -1:
        if kind == DELETED:
            return self._add(cursor, DELETE if in_pages else CANCEL, code, NOTHING)
        return self._add(cursor, kind | IN_PAGES * in_pages, code, value)

    cpdef Entries between(self, Cursor cursor, bytes low, bytes high, Py_ssize_t limit=-1):
        """The waiting writes in [low, high), or the first `limit` of them, as changes."""
        cdef Overlay overlay = self.waiting(cursor)
        cdef Entries out = Entries.__new__(Entries)
        cdef Walk walk
        if overlay is None:
            return out
        start = padded(span_of(low))
        overlay.seek(contents(start), 1, &walk)
        while walk.item and out.count != limit:
            if high is not None and compare(item_code(walk.item), span_of(high)) >= 0:
                break
            push(out, item_code(walk.item), item_value(walk.item), walk.item.kind, 0)
            step(&walk, 1)
        return out

    def gain_below(self, Cursor cursor not None, bytes code):
        """How many entries the waiting writes add below a code, or in all if that is None."""
        cdef Overlay overlay = self.waiting(cursor)
        if overlay is None:
            return 0
        if code is None:
            return overlay.gain_below(Span(NULL, 0))
        bound = padded(span_of(code))
        return overlay.gain_below(contents(bound))

    def sweep_position(self, Cursor cursor not None):
        """The code at which the sweep goes on, or None if nothing waits."""
        cdef Overlay overlay = self.waiting(cursor)
        return None if overlay is None else overlay.swept

    def folded(self, Cursor cursor not None, bytes low not None, bytes high, Entries kept=None):
        """Note that the waiting writes in [low, high), at least one, are in the pages now.

        Those among them that are `kept` could not be folded, and go on waiting.
        """
        self._remove(cursor, FOLDED, span_of(low), NOTHING if high is None else span_of(high), kept)

    def swept(self, Cursor cursor not None, bytes high, Entries kept=None):
        """Likewise for those from the sweep's position up to `high`."""
        self._remove(cursor, SWEPT, NOTHING if high is None else span_of(high), NOTHING, kept)

    cdef int _remove(
        self, Cursor cursor, int operation, Span code, Span value, Entries kept
    ) except -1:
        """The kept writes are logged anew, so that the start of the log can still be dropped."""
        cdef Py_ssize_t i, count = 0 if kept is None else kept.count
        cdef Overlay overlay = self.waiting(cursor)
        in_pages = [overlay.get(key_at(kept, i)).gain <= 0 for i in range(count)]
        self._add(cursor, operation, code, value)
        for i in range(count):
            self.write(cursor, key_at(kept, i), value_at(kept, i), entry(kept, i).kind, in_pages[i])
        return 0

    cdef int save(self, StorageTransaction storage) except -1:
        cdef uint64_t start = self.extent.start.offset, offset
        if self.unsaved is not None:
            offset = self.extent.end.offset - self.unsaved.size
            self.shared.stream.append(storage, offset, contents(self.unsaved), start)
        if start != self.saved.start.offset:
            self.shared.stream.drop_before(storage, start)
        return 0

    cdef void committed(self) noexcept:
        """Share what `save` wrote, now that it stands."""
        if self.extent.end.offset != self.saved.end.offset:
            self.shared.offer(self.overlay, self.extent.end)
        self.saved, self.unsaved = self.extent, None
