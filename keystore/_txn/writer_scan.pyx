"""A scan within a write transaction, which sees the writes that are made meanwhile."""

cimport cython

from keystore._tables.scan cimport Iterator, Scan
from keystore._txn.open_table cimport OpenTable

from keystore._errors import InvalidError


@cython.final
cdef class WriterScan(Iterator):
    """Starts again after the last key whenever something ahead of it may have changed."""

    cdef OpenTable table
    cdef object work
    cdef bytes low, high
    cdef bint reverse, just_one, finished, failed
    cdef int mode
    cdef Scan scan
    cdef Py_ssize_t flushes, pending_bytes, writes  # the table's and the records', when last seen

    def __cinit__(
        self, work, OpenTable table not None, bytes low not None, bytes high, bint reverse, int mode
    ):
        self.work, self.table = work, table
        self.low, self.high, self.reverse, self.mode = low, high, reverse, mode

    def __next__(self):
        if self.finished:
            raise StopIteration
        self.table.check()
        if self.failed:
            raise InvalidError("this iterator failed earlier, and has lost its place")
        self.failed = True
        for item in self._current():
            self.failed = False
            return item
        self.finished = True
        raise StopIteration

    cdef Scan _current(self):
        cdef OpenTable table = self.table
        cdef bint is_intact
        if self.scan is not None:
            is_intact = table.flushes == self.flushes and table.storage.change_count == self.writes
            if is_intact and table.pending_bytes == self.pending_bytes:
                return self.scan
            self.pending_bytes, last = table.pending_bytes, self.scan.last_key()
            if is_intact and (table.lowest >= last if self.reverse else table.highest <= last):
                return self.scan
            if self.reverse:
                self.high = last
            else:
                self.low = last + b"\0"
            self.scan, self.just_one = None, True  # the next write may come as soon
        if not table.flush_few():
            self.work.flush(table)
        self.scan = Scan.over(
            table.cursor, table.version, self.low, self.high, self.reverse, self.mode, self.just_one
        )
        self.flushes, self.writes, self.pending_bytes = table.flushes, table.storage.change_count, 0
        return self.scan
