cimport cython

from keystore._storage.forks cimport forks
from keystore._storage.pages cimport Record, Snapshot
from keystore._storage.write_set cimport WriteSet
from keystore._support.buffer cimport Span


@cython.final
cdef class Cursor:
    cdef Snapshot _snapshot  # in a reader
    cdef WriteSet _changes  # in a writer
    cdef unsigned long _thread  # that a writer belongs to
    cdef unsigned long _forks  # as they were counted when it was made
    cdef bint _peeks  # holds no lock
    cdef object _publisher  # of a draft
    cdef double _reported  # when it was last told that the draft is in use
    cdef readonly str closed  # why it cannot be used, or None
    cdef readonly dict memo  # for what callers work out of this commit. None in a writer.

    cdef void read_from(self, Snapshot snapshot) noexcept
    cdef void close(self, str reason) noexcept
    cpdef int check(self) except -1
    cdef int _report_use(self) except -1
    cdef int require_same_process(self) except -1
    cpdef bint is_current(self) noexcept
    cdef bint is_sound(self) noexcept
    cdef object seek(self, Span key, int direction, Record* out)
    cdef object step(self, const Record* record, int direction, Record* out)
    cdef tuple _copy(self, bytes key, int direction)
    cpdef tuple at_or_after(self, bytes key)
    cpdef tuple after(self, bytes key)
    cpdef tuple before(self, bytes key)
    cpdef bytes get(self, bytes key)


cdef inline bint needs_check(Cursor cursor) noexcept:
    """Whether `check` could raise. Loops ask this first, as it costs no call."""
    return cursor.closed is not None or cursor._thread or cursor._forks != forks
