"""A run's journal: where the last few rewrites changed pages, so that an index can be patched.

Rewrite n has slot n % SLOTS. A slot has the least and the greatest name that was written or
deleted, each as a *mark*: the first bytes of the page's bound, padded with zeros, or all ones for
the last page. The greatest is stored inverted, so a slot of zeros says that anything may have
changed.
"""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp, memcpy, memset

from keystore._blocks.run cimport TAG_SIZE
from keystore._support.buffer cimport Span

cdef enum:
    SLOTS = 12
    MARK_SIZE = 12
    JOURNAL_SIZE = SLOTS * 2 * MARK_SIZE


cdef struct Mark:
    uint8_t bytes[12]


cdef struct Slot:
    Mark least, inverted_greatest


cdef struct Journal:
    Slot slots[12]


cdef inline Mark inverted(Mark mark) noexcept:
    cdef int i
    for i in range(MARK_SIZE):
        mark.bytes[i] = ~mark.bytes[i]
    return mark


cdef inline Mark mark_of(Span name) noexcept:
    cdef Mark mark
    memset(&mark, 255 * (name.data[TAG_SIZE - 1] & 1), MARK_SIZE)
    memcpy(&mark, name.data + TAG_SIZE, min(name.size - TAG_SIZE, <Py_ssize_t>MARK_SIZE))
    return mark


cdef inline bint is_below(Mark a, Mark b) noexcept:
    return memcmp(&a, &b, MARK_SIZE) < 0


cdef inline void open_slot(Journal* journal, uint64_t rewrite) noexcept:
    """Begin a rewrite, which has changed nothing yet."""
    memset(&journal.slots[rewrite % SLOTS], 255, sizeof(Slot))


cdef inline void note(Journal* journal, uint64_t rewrite, Span name) noexcept:
    cdef Slot* slot = &journal.slots[rewrite % SLOTS]
    cdef Mark mark = mark_of(name)
    if is_below(mark, slot.least):
        slot.least = mark
    if is_below(inverted(mark), slot.inverted_greatest):
        slot.inverted_greatest = inverted(mark)
