"""A table that a transaction has opened, with the buffer in which its single writes collect."""

cimport cython

from keystore._blocks.entries cimport DELETED, INLINE, Entries, push
from keystore._support.buffer cimport compare, span_of
from keystore._tables.contents cimport ENTRIES
from keystore._tables.lookup cimport lookup

from keystore._errors import InvalidError

cdef enum:
    ENTRY_OVERHEAD = 130  # bytes that a dict and two bytes objects spend on an entry
    FEW = 8
    FEW_BYTES = 1 << 20

cdef object MISSING = object()


@cython.final
cdef class Tally:
    """Over all of a transaction's tables: the bytes in their buffers, and the changes under way."""


@cython.final
cdef class OpenTable:
    def __cinit__(self, StorageTransaction storage not None, Version version not None, Tally tally not None):
        self.storage, self.cursor, self.writes = storage, storage.cursor, storage.is_writer
        self.version, self.tally = version, tally
        self.pending = {}

    cpdef Version check(self):
        """Raise unless the table can be used now."""
        self.cursor.check()
        if self.is_dropped:
            raise InvalidError("the table has been dropped")
        return self.version

    def mark_dropped(self):
        self.take_pending()
        self.is_dropped = True

    cdef object find(self, bytes key, object default, bint want_value):
        if self.pending:
            value = self.pending.get(key, MISSING)
            if value is None:
                return default
            if value is not MISSING:
                return self.version.route.values.unpack(value) if want_value else None
        return lookup(self.cursor, self.version, key, default, want_value)

    cdef int put(self, bytes key, bytes value) except -1:
        """A value of None deletes."""
        if not self.pending:
            self.lowest = self.highest = key
        elif compare(span_of(key), span_of(self.highest)) > 0:
            self.highest = key
        elif compare(span_of(key), span_of(self.lowest)) < 0:
            self.lowest = key
        self.pending[key] = value
        self.popping = None
        cdef Py_ssize_t size = ENTRY_OVERHEAD + len(key) + (0 if value is None else len(value))
        self.pending_bytes += size
        self.tally.size += size
        return 0

    cpdef dict take_pending(self):
        """Empty the buffer. Call this before any change to the table, as scans watch for it."""
        pending, self.pending = self.pending, {}
        self.tally.size -= self.pending_bytes
        self.pending_bytes = 0
        self.flushes += 1
        self.popping = None
        return pending

    cpdef bint flush_few(self) except -1:
        """Apply the buffer if it is small beside the table, and return whether it is empty now."""
        cdef Py_ssize_t count = len(self.pending), entries = self.version.total(ENTRIES)
        if not count:
            return True
        if self.pending_bytes > FEW_BYTES or count > max(<Py_ssize_t>FEW, entries // 4):
            return False
        cdef Entries raw = Entries.__new__(Entries)
        cdef bytes key, value
        self.tally.changing += 1
        try:
            for key, value in self.take_pending().items():
                if value is None:
                    push(raw, span_of(key), span_of(b""), DELETED, len(key))
                else:
                    push(raw, span_of(key), span_of(value), INLINE, len(key))
            raw.sort()
            self.version.write(self.storage, raw, 0, count, None, count > entries // 4)
        except BaseException as error:
            self.storage.end(failure(type(error)))
            raise
        finally:
            self.tally.changing -= 1
        return True


def failure(kind):
    """Why a transaction has ended: a change that stops half way leaves nothing to build on."""
    return f"the transaction failed with {kind.__name__}, and was rolled back"
