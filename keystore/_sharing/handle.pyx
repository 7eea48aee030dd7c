"""The handle of a shared store, which begins each transaction on the replica's present file."""

cimport cython

from keystore._sharing.gate cimport Gate
from keystore._storage.cursor cimport Cursor
from keystore._storage.handle cimport Handle
from keystore._storage.system.calls cimport rough_time
from keystore._storage.transaction cimport StorageTransaction

from keystore._errors import CorruptionError, InvalidError
from keystore._sharing import turn as turns


@cython.no_gc
cdef class SharedHandle(Handle):
    cdef readonly object link
    cdef Gate _gate

    def __init__(self, link):
        self.link, self._gate = link, link.gate
        self.path, self.readonly = link.replica.path, link.settings.readonly
        self.sync = self.lock = self.readahead = True

    cpdef Cursor peek(self):
        if rough_time() >= self._gate.fresh_until and not self._closing:
            self.link.refresh()
        return None if self._closing or self._gate.local is None else self._gate.local.peek()

    cpdef StorageTransaction begin(self, bint write=False, timeout=None):
        if self._closing:
            raise InvalidError("the store is closed")
        if not write:
            if rough_time() >= self._gate.fresh_until:
                self.link.refresh()
            return self.link.begin() if self._gate.local is None else self._gate.local.begin()
        if self.readonly:
            raise InvalidError(f"{self.link.tables.where} was opened read-only")
        turn = turns.Turn(self.link)
        try:
            return turn.begin(timeout)
        except BaseException:
            turn.end()
            raise

    def mend(self, error):
        """The next call checks the replica, and fetches it anew unless it is whole."""
        self.link.suspect()
        return True

    def flush(self):
        """The server has made every commit durable already."""
        if self._closing:
            raise InvalidError("the store is closed")

    def if_alone(self, action):
        """A repacked copy of the file would not have the server's records."""
        return False

    def waiting_writers(self):
        return len(turns.queue_of(self.link))

    def close(self):
        self._closing = True
        turns.wait_for_writers(self.link)
        self.closed = True
        self.link.close()


@cython.final
cdef class Resumable:
    """An iterator that meets damage goes on with `resume(error, given, *arguments)`.

    `given` is the number of items so far. If that call returns None, the error is raised.
    """

    cdef object _items, _resume
    cdef tuple _arguments
    cdef Py_ssize_t _given

    def __cinit__(self, items, resume, *arguments):
        self._items, self._resume, self._arguments = items, resume, arguments

    def __iter__(self):
        return self

    def __next__(self):
        try:
            item = next(self._items)
        except CorruptionError as error:
            if (rest := self._resume(error, self._given, *self._arguments)) is None:
                raise
            self._items = rest
            item = next(rest)
        self._given += 1
        return item
