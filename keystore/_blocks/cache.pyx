"""Blocks that readers of one commit have found and checked, so that the next lookup skips LMDB.

A commit never changes, so nothing here goes stale: a later commit gets a cache of its own. A run's
blocks are filed by the first byte of the code that led to them, which spreads them evenly, and then
by their bounds. The first bound above a code is its block's if that block starts at or below it.
Counts keep only their *steps*: which block follows which, and how many entries it has.

All caches of a process share `limit` bytes. Once those are used, the blocks that came first stay,
which are likely those most asked for. Now and then all go, in case others are by now.
"""

from weakref import WeakSet

from cpython.object cimport PyObject
from libc.string cimport memmove

cimport cython

from keystore._blocks.block cimport find
from keystore._support.buffer cimport Buffer, compare, load_be64, room, span_of

cdef enum:
    OVERHEAD = 240  # bytes of objects around a block or a step
    WARM_UP = 32  # blocks that are read of a commit before any is kept
    PATIENCE = 1 << 18  # blocks refused for lack of room, before all go

cdef Py_ssize_t limit = 32 << 20, used = 0, refused = 0
cdef object filled = WeakSet()


cdef struct Slot:
    uint64_t word  # the first bytes of the block's bound
    Span block
    PyObject* record  # (name, block)


@cython.final
@cython.no_gc
cdef class Shelf:
    """The blocks of one run."""

    cdef Slot* slots[256]
    cdef Py_ssize_t counts[256]
    cdef list memory, records

    def __cinit__(self):
        self.memory, self.records = [None] * 256, []

    cdef Py_ssize_t rank(self, bytes tag, Span code, uint64_t word) noexcept:
        """How many of the blocks filed with `code` have a bound that is not above it."""
        cdef const Slot* slots = self.slots[word >> 56]
        cdef Py_ssize_t count = self.counts[word >> 56], low = 0, left = count, half
        while left > 1:
            half = left >> 1
            low += half if slots[low + half - 1].word < word else 0
            left -= half
        low += left and slots[low].word < word
        if low < count and slots[low].word == word:
            while low < count:
                half = (low + count) >> 1
                if slots[half].word == word and is_past(code, tag, <tuple>slots[half].record):
                    low = half + 1
                else:
                    count = half
        return low

    cdef int insert(self, bytes tag, Span code, tuple record) except -1:
        cdef uint64_t word = word_of(code)
        cdef int i = word >> 56
        if self.memory[i] is None:
            self.memory[i] = Buffer.__new__(Buffer)
        self.records.append(record)
        cdef Py_ssize_t place = self.rank(tag, code, word), count = self.counts[i]
        cdef Slot* slots = <Slot*>room(<Buffer>self.memory[i], (count + 1) * sizeof(Slot))
        memmove(slots + place + 1, slots + place, (count - place) * sizeof(Slot))
        cdef Span name = span_of(record[0])
        word = word_of(bound_of(name, tag)) if has_bound(name, tag) else ~<uint64_t>0
        slots[place].word, slots[place].block = word, span_of(record[1])
        slots[place].record = <PyObject*>record
        self.slots[i], self.counts[i] = slots, count + 1
        return 0


cdef inline uint64_t word_of(Span code) noexcept:
    cdef uint64_t word = 0
    cdef Py_ssize_t i
    if code.size >= 8:
        return load_be64(code.data)
    for i in range(code.size):
        word |= <uint64_t>code.data[i] << (56 - 8 * i)
    return word


cdef inline bint has_bound(Span name, bytes tag) noexcept:
    return not name.data[len(tag) - 1] & 1


cdef inline Span bound_of(Span name, bytes tag) noexcept:
    return Span(name.data + len(tag), name.size - len(tag))


cdef inline bint is_past(Span code, bytes tag, tuple record) noexcept:
    cdef Span name = span_of(<bytes>record[0])
    return has_bound(name, tag) and compare(code, bound_of(name, tag)) >= 0


@cython.final
cdef class BlockCache:
    def __cinit__(self, uint64_t version):
        """`version` is the commit's number."""
        self.version, self.tables, self._runs, self._steps = version, {}, {}, {}

    def __dealloc__(self):
        global used
        used -= self._size

    def clear(self):
        global used
        used -= self._size
        self._size = self._missed = 0
        self._runs.clear()
        self._steps.clear()

    cdef tuple search(self, bytes tag, Span code, Found* found):
        """As `Run.lookup`, or None if the code's block is not known to be here."""
        cdef Shelf shelf = <Shelf>self._runs.get(tag)
        if shelf is None:
            return None
        cdef uint64_t word = word_of(code)
        cdef Py_ssize_t place = shelf.rank(tag, code, word)
        if place == shelf.counts[word >> 56]:
            return None
        cdef const Slot* slot = shelf.slots[word >> 56] + place
        find(slot.block, code, found)
        return <tuple>slot.record if found.exact or found.rank else None

    cdef int offer(self, bytes tag, Span code, tuple record) except -1:
        """Maybe keep the block that holds `code`, or an entry below it. It must have no label."""
        if not self._admit(len(<bytes>record[0]) + len(<bytes>record[1])):
            return 0
        cdef Shelf shelf = self._runs.get(tag)
        if shelf is None:
            if not self._admit(sizeof(Slot) * 512):
                return 0
            self._runs[tag] = shelf = Shelf()
        return shelf.insert(tag, code, record)

    cdef tuple step(self, bytes name):
        """The name of the block after `name` and its number of entries, or None if not known."""
        return self._steps.get(name)

    cdef int offer_step(self, bytes name, tuple step) except -1:
        if self._admit(len(name)):
            self._steps[name] = step
        return 0

    cdef bint _admit(self, Py_ssize_t size) except -1:
        global used, refused
        self._missed += 1
        if self._missed <= WARM_UP:
            return False
        size += OVERHEAD
        if used + size > limit:
            refused += 1
            if refused > PATIENCE:
                refused = 0
                for cache in list(filled):
                    cache.clear()
            return False
        if not self._size:
            filled.add(self)
        self._size += size
        used += size
        return True


def usage():
    """For tests: the bytes that all caches hold."""
    return used


def set_limit(Py_ssize_t size):
    """For tests. Return the limit that held before."""
    global limit
    before, limit = limit, size
    return before
