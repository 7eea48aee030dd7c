"""One writer at a time: a queue among this process's threads, then `flock` on the data file.

Neither belongs to a thread, so any thread can release them. The GIL guards the queue.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.errno cimport EAGAIN, EINTR, errno

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.system cimport LOCK_EX, LOCK_NB, LOCK_UN, flock, monotonic

import sys
import threading
import time

from keystore._errors import Error, InvalidError, TimedOutError

cdef double POLL = 0.002  # seconds between tries, since `flock` itself cannot time out
cdef object is_finalizing = sys.is_finalizing


@cython.final
@cython.no_gc
cdef class Turn:
    """One writer's place in the queue."""


@cython.final
cdef class WriterLock:
    def __cinit__(self, DataFile file):
        self._file = file
        self.queue = []

    cdef int take(self, Turn turn, timeout) except -1:
        """`release` must follow, even if this raises."""
        cdef double deadline = 0 if timeout is None else monotonic() + <double>timeout
        if self.queue:
            self._wait_for_threads(turn, timeout, deadline)
        elif not turn._cancelled:
            self.queue.append(turn)
        return self._wait_for_processes(turn, timeout, deadline)

    cdef int _wait_for_threads(self, Turn turn, timeout, double deadline) except -1:
        """Threads queue, as one that writes without pause would always win a race for a lock."""
        wake = threading.Lock()
        wake.acquire()
        if turn._cancelled:
            return 0
        for other in self.queue:
            # A signal handler may also have interrupted this thread's wait.
            if (<Turn>other).thread == turn.thread:
                raise Error("this thread already has a write transaction open; write through that")
        turn._wake = wake
        self.queue.append(turn)
        if self.queue[0] is turn:
            return 0
        if is_finalizing():
            raise Error("Python is exiting, and has stopped a thread that was writing to the store")
        if timeout is None:
            wake.acquire()
        elif not wake.acquire(True, min(max(deadline - monotonic(), 0), threading.TIMEOUT_MAX)):
            self._time_out(timeout)
        return 0

    cdef int _wait_for_processes(self, Turn turn, timeout, double deadline) except -1:
        cdef int fd, failure
        while not turn._cancelled:
            fd = self._file.fd
            failure = errno if flock(fd, LOCK_EX | LOCK_NB) < 0 else 0
            if failure == EAGAIN and timeout is None:
                with nogil:
                    failure = errno if flock(fd, LOCK_EX) < 0 else 0
            if failure == 0:
                turn._has_file = True
                return 0
            if failure == EAGAIN:
                if monotonic() >= deadline:
                    self._time_out(timeout)
                time.sleep(POLL)
            elif failure != EINTR:
                raise OSError(failure, "cannot lock the data file")
            PyErr_CheckSignals()
        raise InvalidError("the store is closed")

    cdef int _time_out(self, timeout) except -1:
        raise TimedOutError(f"{self._file.path}: another writer kept the lock for over {timeout} s")

    cdef void release(self, Turn turn) noexcept:
        turn._cancelled = True
        if turn._has_file and not self._file.is_inherited():
            flock(self._file.fd, LOCK_UN)
        turn._has_file = False
        if self.queue and self.queue[0] is turn:
            del self.queue[0]
            if self.queue:
                wake(<Turn>self.queue[0])
        elif turn in self.queue:
            self.queue.remove(turn)
            wake(turn)

    cdef void cancel_waiting(self, size_t handle) noexcept:
        """Make the threads that wait in the queue for a handle raise."""
        for turn in self.queue[1:]:
            if (<Turn>turn).handle == handle and turn is not self.queue[0]:
                self.release(<Turn>turn)


cdef inline void wake(Turn turn) noexcept:
    if turn._wake is not None:
        lock, turn._wake = turn._wake, None
        lock.release()
