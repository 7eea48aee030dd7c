"""Whether a replica may be read without asking the server, and which thread asks.

This is compiled, so that a get pays almost nothing for it, and so that neither another thread nor
Ctrl-C can come in the middle of a change.
"""

cimport cython

from keystore._storage.handle cimport Handle
from keystore._storage.system.calls cimport rough_time

import os
import threading

from keystore._errors import Error

cdef double LAG = 0.02  # seconds by which the clock may be behind


def now():
    return rough_time()


@cython.final
cdef class Gate:
    def __cinit__(self):
        self.fresh_until = -1

    def use(self, Handle local):
        """Read another file from now on, once that has been confirmed."""
        self.fresh_until, self._confirmed = -1, 0
        self.local = local

    def confirm(self, Handle local, long long number, double until):
        """The file holds the commit `number`, and so is fresh enough until then."""
        if local is self.local:
            self._confirmed = max(self._confirmed, number)
            if number >= self._expected:
                self.fresh_until = max(self.fresh_until, until - LAG)

    def expect(self, long long number):
        """This process has made a commit, which all its reads must see."""
        self._expected = max(self._expected, number)
        if self._confirmed < number:
            self.fresh_until = -1

    def doubt(self):
        self.fresh_until = -1


@cython.final
cdef class Mutex:
    """A signal handler that interrupts its holder gets an error, and a forked child a new lock."""

    cdef object _lock, _process
    cdef bint _is_held

    def __enter__(self):
        if self._process != (process := os.getpid()):
            lock = threading.RLock()
            if self._process != process:
                self._lock, self._process, self._is_held = lock, process, False
        self._lock.acquire()
        if self._is_held:
            self._lock.release()
            raise Error("the store is in use by the code that this call has interrupted")
        self._is_held = True

    def __exit__(self, *exception):
        self._is_held = False
        self._lock.release()
