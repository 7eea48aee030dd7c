"""A scan within a write transaction, which sees the writes that are made meanwhile."""

cimport cython

from keystore._tables.scan cimport KEYS, Iterator, Scan
from keystore._tables.writer cimport TableWriter
from keystore._txn.state cimport TransactionState

from keystore._errors import InvalidError


@cython.final
cdef class WriterScan(Iterator):
    """Starts again after the last key whenever something ahead of it may have changed."""

    cdef TableWriter table
    cdef TransactionState state
    cdef bytes low, high
    cdef bint reverse, just_one, finished, failed
    cdef int mode
    cdef Scan scan
    cdef Py_ssize_t flushes, buffer_bytes, change_count  # as the writer last had them

    def __cinit__(
        self, state, TableWriter table not None, bytes low not None, bytes high, bint reverse,
        int mode,
    ):
        self.state, self.table = state, table
        self.low, self.high, self.reverse, self.mode = low, high, reverse, mode
        self.just_one = not low and high is None  # as a queue's consumer often wants

    def __next__(self):
        if self.scan is not None and self.scan.owes_turn:
            self.scan.take_turn()  # before looking at the table, to which a handler may write
        if self.finished:
            raise StopIteration
        self.table.check()
        if self.failed:
            raise InvalidError("this iterator failed earlier, and has lost its place")
        self.failed = True
        cdef Scan scan = self._current()
        for item in scan:
            self.failed = False
            if self.mode & KEYS:
                self.table.note_scanned(scan.keys[scan.position - 1])
            return item
        self.finished = True
        raise StopIteration

    cdef Scan _current(self):
        cdef TableWriter table = self.table
        cdef bint is_intact
        if self.scan is not None:
            is_intact = table.flushes == self.flushes
            is_intact &= table.storage.change_count == self.change_count
            if is_intact and table.buffer_bytes == self.buffer_bytes:
                return self.scan
            self.buffer_bytes, last = table.buffer_bytes, self.scan.last_key()
            if is_intact and (table.lowest >= last if self.reverse else table.highest <= last):
                return self.scan
            if self.reverse:
                self.high = last
            else:
                self.low = last + b"\0"
            self.scan, self.just_one = None, True  # the next write may come as soon
        self.state.flush(table)
        self.scan = Scan.over(
            table.storage.cursor, table.view, self.low, self.high, self.reverse, self.mode,
            self.just_one,
        )
        self.flushes, self.change_count = table.flushes, table.storage.change_count
        self.buffer_bytes = 0
        return self.scan
