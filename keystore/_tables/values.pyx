"""Turning a batch's values into their stored form: coded, and in the heap if they are large.

Values are handled one at a time, so memory does not depend on how far they shrink.
"""

cimport cython

from keystore._blocks.entries cimport (
    DELETED, INLINE, LARGE, MAX_INLINE, Entry, entry, key_at, push, push_copy, raw_value_size,
    value_at,
)
from keystore._heap.freeing cimport free
from keystore._heap.heap cimport HeapWriter
from keystore._support.buffer cimport bytes_of, span_of
from keystore.codec._values.stored cimport ValueSnapshot

from keystore._support.steps import pause

cdef enum:
    SLICE = 1 << 19  # raw bytes that are coded between two pauses


@cython.final
cdef class ValueWriter:
    """Builds a copy of some entries, with their values in an epoch's stored form."""

    cdef StorageTransaction storage
    cdef TableView view
    cdef Epoch epoch
    cdef Entries source, out
    cdef HeapWriter heap
    cdef Py_ssize_t unbroken

    def __cinit__(self, StorageTransaction storage, TableView view, Epoch epoch, Entries source):
        self.storage, self.view, self.epoch, self.source = storage, view, epoch, source
        self.out = Entries.__new__(Entries)

    cdef int add(self, Py_ssize_t i, bytes value) except -1:
        """Add entry i with this raw value."""
        cdef bytes stored = value if self.epoch.coder is None else self.epoch.coder.shrink(value)
        cdef bint is_plain = stored is None  # and so stored after a zero byte
        cdef int kind = INLINE
        if (len(value) + 1 if is_plain else len(stored)) > MAX_INLINE:
            if self.heap is None:
                self.heap = HeapWriter(self.storage, self.epoch.heap, self.view.heap_size)
            stored = self.heap.store(value if is_plain else stored, len(value), is_plain)
            kind = LARGE
        elif is_plain:
            stored = b"\0" + value
        push(self.out, key_at(self.source, i), span_of(stored), kind,
             entry(self.source, i).raw_key_size)
        self.unbroken += len(value)
        if self.unbroken > SLICE:
            self.unbroken = 0
            pause()
        return 0

    cdef Entries finish(self):
        if self.heap is not None:
            self.heap.close()
            self.view.heap_size = self.heap.size
        return self.out


cdef Entries with_stored_values(
    StorageTransaction storage, TableView view, Epoch epoch, Entries changes, object fetch
):
    """`fetch(value, kind)` gives the raw value of a change that is marked as large."""
    cdef ValueWriter writer = None
    cdef Py_ssize_t verbatim = min(epoch.verbatim, <Py_ssize_t>MAX_INLINE), i
    cdef Entry* e
    for i in range(changes.count):
        e = entry(changes, i)
        if e.kind == DELETED or (e.kind == INLINE and e.value_size <= verbatim):
            if writer is not None:
                push_copy(writer.out, changes, i)
            continue
        if writer is None:
            writer = ValueWriter.__new__(ValueWriter, storage, view, epoch, changes)
            writer.out.extend(changes, 0, i)
        value = bytes_of(value_at(changes, i))
        writer.add(i, value if e.kind == INLINE else fetch(value, LARGE))
    return changes if writer is None else writer.finish()


cdef Py_ssize_t recoded_size(TableView view, Entries entries, Py_ssize_t i) except -2:
    """The raw size of a value of the old epoch, or -1 if the new one can keep it as it is."""
    cdef ValueSnapshot old = view.old.epoch.coder, new = view.new.epoch.coder
    cdef Py_ssize_t size = raw_value_size(entries, i, view.old.epoch.verbatim)
    if entry(entries, i).kind == LARGE and old is not None and old.is_shared_with(new, size):
        return -1
    return size


def recoding_cost(TableView view not None, Entries entries not None, Py_ssize_t start, budget):
    """Add up the raw bytes that a move must recode from `start` on, until they reach the budget.

    Return them, and the index at which that happened.
    """
    cdef Py_ssize_t cost = 0, i = max(start, 0), most = budget
    while i < entries.count and cost < most:
        cost += max(recoded_size(view, entries, i), 0)
        i += 1
    return cost, i


def recoded(StorageTransaction storage not None, TableView view not None, Entries entries not None):
    """Entries of the old epoch, with their values in the new one's form."""
    cdef ValueWriter writer = ValueWriter(storage, view, view.new.epoch, entries)
    cdef Epoch old = view.old.epoch
    cdef list replaced = []
    cdef Py_ssize_t i
    for i in range(entries.count):
        if recoded_size(view, entries, i) < 0:
            push_copy(writer.out, entries, i)
            continue
        writer.add(i, old.unpacked(storage.cursor, value_at(entries, i), entry(entries, i).kind))
        if entry(entries, i).kind == LARGE:
            replaced.append(bytes_of(value_at(entries, i)))
    entries = writer.finish()
    free(old.heap, storage, replaced)
    return entries
