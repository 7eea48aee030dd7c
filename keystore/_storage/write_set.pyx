"""A write transaction's changes, kept in order until it commits, over the commit that it began on.

There are two kinds. A put holds a record. A gap hides a range of the base's records, so deleting
costs the same however many go. Puts lie over gaps: a delete removes the puts in its range.
"""

from cpython.list cimport PyList_GET_ITEM, PyList_GET_SIZE

cimport cython

from keystore._storage.pages cimport Record, Snapshot
from keystore._support.buffer cimport Span, bytes_of, compare, span_of

from keystore._storage.scratch import Scratch

MEMORY = 64 << 20  # bytes of values. Further ones go to a scratch file.

cdef enum:
    CHUNK = 512  # items at most
    SMALL = 32  # bytes of a value that is not worth a place in the scratch file
    RECORD_OVERHEAD = 32


@cython.final
@cython.no_gc
cdef class Item:
    """A put, or a gap from `key` up to the key `value`, which is None for the end."""


cdef inline Item new_item(bytes key, bytes value):
    cdef Item item = Item.__new__(Item)
    item.key, item.value = key, value
    return item


cdef inline Span key_at(list items, Py_ssize_t index) noexcept:
    return span_of((<Item>PyList_GET_ITEM(items, index)).key)


@cython.final
@cython.no_gc
cdef class SortedItems:
    """Items in key order, as a list of short lists, none of them empty."""

    def __cinit__(self):
        self.chunks = []

    cdef Py_ssize_t _locate(self, Span key, bint or_equal, Py_ssize_t* chunk) noexcept:
        """The place after the items below `key`. Only in the first chunk can its index be 0."""
        cdef Py_ssize_t middle, low = 1, high = PyList_GET_SIZE(self.chunks)
        while low < high:
            middle = (low + high) >> 1
            if compare(key_at(<list>PyList_GET_ITEM(self.chunks, middle), 0), key) < or_equal:
                low = middle + 1
            else:
                high = middle
        chunk[0] = low - 1
        cdef list items = <list>PyList_GET_ITEM(self.chunks, low - 1)
        low, high = 0, PyList_GET_SIZE(items)
        while low < high:
            middle = (low + high) >> 1
            if compare(key_at(items, middle), key) < or_equal:
                low = middle + 1
            else:
                high = middle
        return low

    cdef Item nearest(self, Span key, int direction):
        if not self.chunks:
            return None
        cdef Py_ssize_t chunk, index = self._locate(key, direction > 0, &chunk)
        cdef list items = <list>self.chunks[chunk]
        if direction < 0:
            return <Item>items[index - 1] if index else None
        if index < len(items):
            return <Item>items[index]
        return <Item>(<list>self.chunks[chunk + 1])[0] if chunk + 1 < len(self.chunks) else None

    cdef Item at_or_before(self, Span key):
        if not self.chunks:
            return None
        cdef Py_ssize_t chunk, index = self._locate(key, True, &chunk)
        return <Item>(<list>self.chunks[chunk])[index - 1] if index else None

    cdef Item insert(self, Item item):
        """Return the item with the same key that it replaces, if any."""
        if not self.chunks:
            self.chunks.append([item])
            return None
        cdef Py_ssize_t chunk, index = self._locate(span_of(item.key), True, &chunk)
        cdef list items = <list>self.chunks[chunk]
        cdef Item replaced
        if index and compare(key_at(items, index - 1), span_of(item.key)) == 0:
            replaced = <Item>items[index - 1]
            items[index - 1] = item
            return replaced
        items.insert(index, item)
        if len(items) > CHUNK:
            self.chunks[chunk : chunk + 1] = items[: CHUNK // 2], items[CHUNK // 2 :]
        return None

    cdef list remove(self, Span start, bytes stop):
        """Take out the items from `start` up to `stop`, or to the end for None."""
        cdef list items, removed = []
        if not self.chunks:
            return removed
        cdef Py_ssize_t first, low = self._locate(start, False, &first)
        cdef Py_ssize_t last = len(self.chunks) - 1, high = len(self.chunks[last])
        if stop is not None:
            high = self._locate(span_of(stop), False, &last)
        cdef Py_ssize_t chunk, begin, end
        cdef list kept = []
        for chunk in range(first, last + 1):
            items = <list>self.chunks[chunk]
            begin, end = low if chunk == first else 0, high if chunk == last else len(items)
            removed += items[begin:end]
            del items[begin:end]
            if items:
                kept.append(items)
        self.chunks[first : last + 1] = kept
        return removed


cdef WriteSet new_write_set(Snapshot base, str folder):
    cdef WriteSet changes = WriteSet.__new__(WriteSet)
    changes.base, changes._folder = base, folder
    changes.puts, changes.gaps = SortedItems.__new__(SortedItems), SortedItems.__new__(SortedItems)
    return changes


@cython.final
@cython.no_gc
cdef class WriteSet:
    """Each gap starts at a record of the base and stops at one, and no two gaps touch.

    So the records on both sides of a gap are visible, and a search skips at most one gap.
    """

    cdef bint is_empty(self) noexcept:
        return not self.puts.chunks and not self.gaps.chunks

    cdef int put(self, bytes key, bytes value) except -1:
        cdef Item item = new_item(key, value)
        item.size = len(value)
        if item.size > SMALL and self._in_memory + item.size > <Py_ssize_t>MEMORY:
            if self._scratch is None:
                self._scratch = Scratch(self._folder)
            item.offset, item.value = self._scratch.write(value), None
        else:
            self._in_memory += item.size
        self.size += len(key) + item.size + RECORD_OVERHEAD
        self._forget(self.puts.insert(item))
        return 0

    cdef int delete_range(self, bytes start, bytes stop) except -1:
        if compare(span_of(start), span_of(stop)) >= 0:
            return 0
        cdef Record first, following
        cdef Item gap = None, neighbour
        if self.base.seek(span_of(start), 0, &first) and compare(first.key, span_of(stop)) < 0:
            self.base.require_sound_siblings(first.key)
            self.base.require_sound_siblings(span_of(stop))
            gap = new_item(bytes_of(first.key), None)
            if self.base.seek(span_of(stop), 0, &following):
                gap.value = bytes_of(following.key)
                neighbour = self.gaps.at_or_before(following.key)
                if neighbour is not None and reaches(neighbour, following.key):
                    gap.value = neighbour.value
            neighbour = self.gaps.at_or_before(first.key)
            if neighbour is not None and reaches(neighbour, first.key):
                gap.key = neighbour.key
            self.gaps.remove(span_of(gap.key), gap.value)
            self.gaps.insert(gap)
        for item in self.puts.remove(span_of(start), stop):
            self._forget(<Item>item)
        return 0

    cdef WriteSet copy(self):
        """The two share their items and their scratch file, so only one may be committed."""
        cdef WriteSet other = new_write_set(self.base, self._folder)
        other.puts.chunks = [(<list>chunk)[:] for chunk in self.puts.chunks]
        other.gaps.chunks = [(<list>chunk)[:] for chunk in self.gaps.chunks]
        other.size, other._in_memory, other._scratch = self.size, self._in_memory, self._scratch
        return other

    cdef int free_memory(self) except -1:
        """If some values are in the scratch file, put the others there too."""
        cdef Item item
        if self._scratch is not None:
            for chunk in self.puts.chunks:
                for item in <list>chunk:
                    if item.value is not None and item.size > SMALL:
                        item.offset, item.value = self._scratch.write(item.value), None
                        self._in_memory -= item.size
        return 0

    cdef void _forget(self, Item item) noexcept:
        if item is not None:
            self.size -= len(item.key) + item.size + RECORD_OVERHEAD
            if item.value is not None:
                self._in_memory -= item.size

    cdef int seek_base(self, Span key, int direction, Record* out) except -1:
        """Seek among the base's records that no gap hides."""
        return self.base.seek(key, direction, out) and self._skip_gap(direction, out)

    cdef int _skip_gap(self, int direction, Record* out) except -1:
        cdef Item gap = self.gaps.at_or_before(out.key)
        if gap is None or (gap.value is not None and compare(out.key, span_of(gap.value)) >= 0):
            return 1
        if direction < 0:
            return self.base.seek(span_of(gap.key), -1, out)
        return gap.value is not None and self.base.seek(span_of(gap.value), 0, out)

    cdef object seek(self, Span key, int direction, Record* out):
        return self._with_puts(self.seek_base(key, direction, out), key, direction, out)

    cdef object step(self, const Record* record, int direction, Record* out):
        cdef Span key = record.key
        cdef bint found = self.base.step(record, direction, out) and self._skip_gap(direction, out)
        return self._with_puts(found, key, direction, out)

    cdef object _with_puts(self, bint found, Span key, int direction, Record* out):
        """Choose between the base's record in `out`, if one was found, and the nearest put."""
        cdef Item item = self.puts.nearest(key, direction)
        if item is None:
            return self.base.map if found else None
        cdef int order
        if found:
            order = compare(out.key, span_of(item.key))
            if order > 0 if direction < 0 else order < 0:
                return self.base.map
        if item.value is None:
            item = new_item(item.key, self.value_of(item))
        out.key, out.value, out.is_fixed = span_of(item.key), span_of(item.value), False
        out.leaf = 0
        return item

    cdef bytes value_of(self, Item item):
        return self._scratch.read(item.offset, item.size) if item.value is None else item.value


cdef inline bint reaches(Item gap, Span key) noexcept:
    """Whether a gap that starts at or before `key` covers it or stops right at it."""
    return gap.value is None or compare(span_of(gap.value), key) >= 0
