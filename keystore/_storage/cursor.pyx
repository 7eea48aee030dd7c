"""Reads the records that one transaction sees.

Each call names its key, so the cursor has no position, and many scans and threads can share it.
"""

cimport cython

from keystore._storage.forks cimport FORKED, forks
from keystore._storage.pages cimport Record, Snapshot, is_newest
from keystore._storage.system.calls cimport rough_time, this_thread
from keystore._support.buffer cimport Span, bytes_of, compare, span_of

from keystore._errors import InvalidError


@cython.final
cdef class Cursor:
    def __cinit__(self):
        self.closed = "the transaction has not begun"
        self._forks = forks

    cdef void read_from(self, Snapshot snapshot) noexcept:
        self._snapshot, self.memo, self.closed = snapshot, snapshot.memo, None

    cdef void close(self, str reason) noexcept:
        """Let go of the map and of a writer's changes. Reads raise `reason`."""
        self.closed = reason
        self._snapshot = None
        self._changes = None

    cpdef int check(self) except -1:
        """Raise unless this thread may use the transaction now."""
        if self._publisher is not None:
            self._report_use()
        if self.closed is not None:
            raise InvalidError(self.closed)
        self.require_same_process()
        if self._thread and self._thread != this_thread():
            raise InvalidError("a write transaction belongs to the thread that began it")
        return 0

    cdef int _report_use(self) except -1:
        cdef double now = rough_time()
        if now > self._reported + 0.05 and self.closed is None and self._thread == this_thread():
            self._reported = now
            self.require_same_process()
            self._publisher.in_use()
        return 0

    def attend(self, items):
        """An iterator over `items`, each step of which counts as a use of a draft."""
        return iter(items) if self._publisher is None else self._attended(items)

    def _attended(self, items):
        for item in items:
            if self._publisher is not None:
                self._report_use()
            yield item

    cdef int require_same_process(self) except -1:
        if self._forks != forks:
            raise InvalidError(FORKED)
        return 0

    cpdef bint is_current(self) noexcept:
        """Whether a reader's commit is still the newest, so that all it has read is sound."""
        return self._snapshot is not None and is_newest(&self._snapshot.commit)

    cdef bint is_sound(self) noexcept:
        """Whether all that was read so far is right, as it always is within a transaction."""
        return not self._peeks or self.is_current()

    cdef object seek(self, Span key, int direction, Record* out):
        """Find the nearest record after `key` (1), before it (-1), or at or after it (0).

        Return None if there is none. Otherwise `out` may be read for as long as the returned
        object lives, and holds the record until the transaction ends or commits.
        """
        if self._snapshot is not None and self._forks == forks:
            return self._snapshot.map if self._snapshot.seek(key, direction, out) else None
        self.check()
        changes = self._changes  # which a signal handler may take from the cursor
        return changes.seek(key, direction, out)

    cdef object step(self, const Record* record, int direction, Record* out):
        """As `seek` from a record that was found since the last commit, but faster."""
        if self._snapshot is not None:
            return self._snapshot.map if self._snapshot.step(record, direction, out) else None
        self.check()
        changes = self._changes
        return changes.step(record, direction, out)

    cdef tuple _copy(self, bytes key, int direction):
        cdef Record record
        if key is None:
            raise TypeError("a record's key is bytes, not None")
        owner = self.seek(span_of(key), direction, &record)
        return None if owner is None else (bytes_of(record.key), bytes_of(record.value))

    cpdef tuple at_or_after(self, bytes key):
        """The first record whose key is at least `key`, as (key, value), or None."""
        return self._copy(key, 0)

    cpdef tuple after(self, bytes key):
        return self._copy(key, 1)

    cpdef tuple before(self, bytes key):
        return self._copy(key, -1)

    cpdef bytes get(self, bytes key):
        cdef Record record
        if key is None:
            raise TypeError("a record's key is bytes, not None")
        owner = self.seek(span_of(key), 0, &record)
        if owner is None or compare(record.key, span_of(key)) != 0:
            return None
        return bytes_of(record.value)
