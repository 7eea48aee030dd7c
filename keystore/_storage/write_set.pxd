cimport cython

from keystore._storage.pages cimport Record, Snapshot
from keystore._support.buffer cimport Span


@cython.final
@cython.no_gc
cdef class Item:
    cdef bytes key, value
    cdef Py_ssize_t offset, size  # of a value that is in the scratch file


@cython.final
@cython.no_gc
cdef class SortedItems:
    cdef list chunks

    cdef Py_ssize_t _locate(self, Span key, bint or_equal, Py_ssize_t* chunk) noexcept
    cdef Item nearest(self, Span key, int direction)
    cdef Item at_or_before(self, Span key)
    cdef Item insert(self, Item item)
    cdef list remove(self, Span start, bytes stop)


@cython.final
@cython.no_gc
cdef class WriteSet:
    cdef Snapshot base
    cdef SortedItems puts, gaps
    cdef Py_ssize_t size  # about the bytes that the puts take in the file
    cdef Py_ssize_t _in_memory
    cdef str _folder
    cdef object _scratch

    cdef bint is_empty(self) noexcept
    cdef int put(self, bytes key, bytes value) except -1
    cdef int delete_range(self, bytes start, bytes stop) except -1
    cdef WriteSet copy(self)
    cdef int free_memory(self) except -1
    cdef void _forget(self, Item item) noexcept
    cdef int seek_base(self, Span key, int direction, Record* out) except -1
    cdef int _skip_gap(self, int direction, Record* out) except -1
    cdef object step(self, const Record* record, int direction, Record* out)
    cdef object _with_puts(self, bint found, Span key, int direction, Record* out)
    cdef object seek(self, Span key, int direction, Record* out)
    cdef bytes value_of(self, Item item)


cdef WriteSet new_write_set(Snapshot base, str folder)
