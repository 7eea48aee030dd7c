"""Reads from one LMDB transaction, through its one cursor.

Each call names its key, so callers hold no position, and any number of scans share the cursor.
Stepping from the record that was read last skips the search. Nothing else refers to py-lmdb's
objects, so they can be replaced when the map grows, and dropped in a forked child.
"""

cimport cython

from keystore._support.buffer cimport bytes_of, compare, span_of

from keystore._errors import CorruptionError, InvalidError

cdef extern from "Python.h":
    unsigned long PyThread_get_thread_ident()

cdef extern from "<sched.h>" nogil:
    int sched_yield()


@cython.final
cdef class Cursor:
    def __cinit__(self, translate, bint write):
        """`translate` turns py-lmdb's exceptions into ours."""
        self._thread = PyThread_get_thread_ident() if write else 0
        self._translate = translate
        self.memo = None if write else {}
        self.closed = "the transaction has not begun"

    def attach(self, cursor):
        self._set_range, self._next, self._prev = cursor.set_range, cursor.next, cursor.prev
        self._last, self._key, self._value = cursor.last, cursor.key, cursor.value
        self._at = self.closed = None

    def close(self, str reason not None, bint wait=True):
        """Let go of py-lmdb's cursor, once no other thread is using it. Reads raise `reason`."""
        self.closed = reason
        while wait and self.busy:
            with nogil:
                sched_yield()
        self._set_range = self._next = self._prev = self._last = self._key = self._value = None

    def forget_position(self):
        """To be called after each write."""
        self._at = None

    cpdef int check(self) except -1:
        """Raise unless this thread may use the transaction now."""
        if self.closed is not None:
            raise InvalidError(self.closed)
        if self._thread and self._thread != PyThread_get_thread_ident():
            raise InvalidError("a write transaction belongs to the thread that began it")
        return 0

    cpdef bint is_current(self) noexcept:
        return False

    cdef int _enter(self) except -1:
        # py-lmdb lets go of the GIL, and threads may share a transaction. The GIL guards `busy`.
        while self.busy and self.closed is None:
            with nogil:
                sched_yield()
        self.check()
        self.busy = True
        return 0

    cdef tuple _move(self, bytes key, int direction):
        cdef bytes found = None
        self._enter()
        cdef bint here = key is self._at
        self._at = None
        try:
            # Nothing here may start the garbage collector, whose `close` would wait for ever.
            try:
                if direction == 0:
                    moved = self._set_range(key)
                elif direction > 0:
                    moved = self._next() if here else self._set_range(key + b"\0")
                else:
                    moved = self._prev() if here or self._set_range(key) else self._last()
                if not moved:
                    return None
                self._at = found = self._key()
                value = self._value()
            finally:
                self.busy = False
        except Exception as error:
            raise self._translate(error) from None
        # Damaged LMDB pages could otherwise lead a scan in circles.
        cdef int order = compare(span_of(found), span_of(key))
        if not (order > 0 if direction > 0 else order < 0 if direction < 0 else order >= 0):
            raise CorruptionError(
                f"records are out of order near {found[:24].hex()}: a key or LMDB's page is damaged"
            )
        return found, value

    cdef object seek(self, Span key, int direction, Record* out):
        """Find the nearest record after `key` (1), before it (-1), or at or after it (0).

        Return None if there is none. Otherwise `out` may be read for as long as the returned
        object lives, and holds the record until the transaction ends.
        """
        cdef tuple record = self._move(bytes_of(key), direction)
        if record is not None:
            out.key, out.value = span_of(record[0]), span_of(record[1])
        return record

    cpdef tuple at_or_after(self, bytes key):
        """The first record whose key is at least `key`, as (key, value), or None."""
        return self._move(key, 0)

    cpdef tuple after(self, bytes key):
        return self._move(key, 1)

    cpdef tuple before(self, bytes key):
        return self._move(key, -1)

    cpdef bytes get(self, bytes key):
        record = self._move(key, 0)
        return record[1] if record is not None and record[0] == key else None
