"""Sample the keys or values that a table holds, in steps that may lie in different transactions.

A survey walks the pages and then the waiting writes. It divides the entries into equal stretches,
and picks one at random from each. Sampling what is stored, and not what passes by, forgets what was
deleted.
"""

from libc.stdint cimport uint64_t

cimport cython

from keystore._blocks.entries cimport DELETED, Entries, entry, key_at, push, push_copy, value_at
from keystore._blocks.page cimport Page, unpack_slice
from keystore._log.overlay cimport Item, Overlay, Walk, item_code, item_value, step
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport (
    GOLDEN, Buffer, Span, bytes_of, contents, padded, room, span_of,
)
from keystore._tables.epoch cimport Epoch
from keystore._tables.epoch_view cimport ENTRIES, EpochView
from keystore.codec._keys.kernel cimport DECODE, DECODE_ASCENDING

from keystore._support.steps import STEP

cpdef enum:
    KEYS = 0
    PAIRS = 1  # each key that is picked, after the key before it. Failing that, it comes twice.
    VALUES = 2

cdef enum:  # the work, as steps.py counts it
    PAGE_WORK = 250
    UNPACK_WORK = 10  # for each entry
    WAITING_WORK = 5
    PICK_WORK = 500
    CODE_BYTE_WORK = 20
    VALUE_BYTE_WORK = 5

cdef enum:
    # It pays to unpack all of a page for MANY picks, unless they are more than FAR entries apart.
    MANY = 8
    FAR = 64


@cython.final
cdef class Survey:
    """Picks about `count` entries of an epoch. `items` gets the first `limit` bytes of each."""

    cdef readonly list items
    cdef readonly bint is_done
    cdef int wanted
    cdef Py_ssize_t limit, work
    cdef double stride
    cdef uint64_t seed, picks
    cdef Py_ssize_t passed, next  # in entries: how many lie behind, and where the next pick is
    cdef bytes name  # of the last page that was passed, or None once all are
    cdef bytes code  # at which the walk of the waiting writes goes on
    cdef Entries picked, unpacked

    def __cinit__(
        self, EpochView part not None, int wanted, Py_ssize_t count, Py_ssize_t limit,
        bint only_waiting,
    ):
        self.items, self.picked, self.unpacked = [], Entries(), Entries()
        self.wanted, self.limit, self.name, self.code = wanted, limit, part.epoch.run.tag, b""
        self.stride = max(<double>part.sums[ENTRIES] / max(count, 1), 1.0)
        if only_waiting:  # Most of those must be left to train on.
            self.name, self.stride = None, max(<double>part.log.operations / max(count, 1), 4.0)
        self.seed = <uint64_t>(4 * count + wanted) << 32  # the same writes give the same store
        self._choose_next()

    def advance(self, Cursor cursor not None, EpochView part not None):
        """Take a step in the epoch as it is now, and return the work done."""
        cdef Overlay overlay = part.log.waiting(cursor)
        cdef Py_ssize_t most = STEP
        cdef Page page
        self.work = 0
        while self.name is not None and self.work < most:
            owner = part.epoch.run.next_page(cursor, span_of(self.name), &page)
            if owner is None:
                self.name = None
            else:
                self.name = bytes_of(page.name)
                self._pick_from(&page, overlay)
                if self.wanted == VALUES:
                    self._collect(cursor, part.epoch)
        self._collect(cursor, part.epoch)
        if self.name is None:
            self.is_done = overlay is None or self._pick_waiting(overlay, most)
            self._collect(cursor, part.epoch)
        return self.work

    cdef void _choose_next(self) noexcept:
        cdef uint64_t bits = (self.seed + self.picks + 1) * GOLDEN
        bits = (bits ^ bits >> 29) * GOLDEN
        bits = (bits ^ bits >> 32) * GOLDEN
        cdef Py_ssize_t low = <Py_ssize_t>(self.picks * self.stride)
        self.picks += 1
        cdef Py_ssize_t high = <Py_ssize_t>(self.picks * self.stride)
        self.next = low + (bits >> 32) % max(high - low, 1)

    cdef int _pick_from(self, Page* page, Overlay overlay) except -1:
        cdef Entries entries = self.unpacked
        cdef bint is_whole = page.count >= MANY * self.stride and self.stride <= FAR
        cdef Py_ssize_t i, low
        entries.clear()
        if is_whole:
            unpack_slice(page, 0, page.count, entries)
            self.work += UNPACK_WORK * page.count
        while self.next < self.passed + page.count:
            i = low = max(self.next - self.passed, 0)
            if self.wanted == PAIRS and page.count > 1:
                i = max(i, 1)
                low = i - 1
            if not is_whole:
                entries.clear()
                unpack_slice(page, low, i + 1, entries)
                i, low = i - low, 0
            if overlay is None or overlay.get(key_at(entries, i)) == NULL:
                if self.wanted == PAIRS:
                    push_copy(self.picked, entries, low)
                push_copy(self.picked, entries, i)
            self.work += PICK_WORK // (4 if is_whole else 1)
            self.work += CODE_BYTE_WORK * key_at(entries, i).size
            self._choose_next()
        self.passed += page.count
        self.work += PAGE_WORK
        return 0

    cdef bint _pick_waiting(self, Overlay overlay, Py_ssize_t most) except -1:
        """Return whether the last waiting write was reached."""
        cdef Buffer start = padded(span_of(self.code))
        cdef Item* before = NULL
        cdef Walk walk
        overlay.seek(contents(start), 1, &walk)
        while walk.item and self.work < most:
            if walk.item.kind != DELETED:
                if self.next <= self.passed:
                    if self.wanted == PAIRS:
                        self._pick(before if before else walk.item)
                    self._pick(walk.item)
                    self._choose_next()
                self.passed += 1
                before = walk.item
            self.work += WAITING_WORK
            step(&walk, 1)
        if walk.item:
            self.code = bytes_of(item_code(walk.item))
        return walk.item == NULL

    cdef int _pick(self, Item* item) except -1:
        self.work += PICK_WORK // 4 + CODE_BYTE_WORK * item.key_size
        return push(self.picked, item_code(item), item_value(item), item.kind, 0)

    cdef int _collect(self, Cursor cursor, Epoch epoch) except -1:
        """Turn the entries that were picked into items."""
        cdef Entries picked = self.picked
        cdef Py_ssize_t i
        if self.wanted == VALUES:
            for i in range(picked.count):
                stored = bytes_of(value_at(picked, i))
                value = epoch.raw_value(cursor, stored, entry(picked, i).kind)
                self.items.append(value[: self.limit])
                self.work += PICK_WORK + VALUE_BYTE_WORK * len(value)
        else:
            index, memory = Buffer(), Buffer()
            keys = <Span*>room(index, picked.count * sizeof(Span))
            for i in range(picked.count):
                keys[i] = key_at(picked, i)
            job = DECODE_ASCENDING if self.wanted == KEYS else DECODE
            epoch.kernel.convert(keys, picked.count, memory, job)
            for i in range(picked.count):
                self.items.append(bytes_of(Span(keys[i].data, min(keys[i].size, self.limit))))
        picked.clear()
        return 0
