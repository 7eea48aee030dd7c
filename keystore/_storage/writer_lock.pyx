"""One writer at a time: a queue among this process's threads, then `flock` on the data file.

Neither belongs to a thread, so any thread can release them. The GIL guards the queue.

`flock` is not fair: a process that writes without pause takes it again before a waiter has woken.
So a waiter also holds a shared lock on one byte. Writers look at that byte now and then, and pause
if it is locked.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.errno cimport EAGAIN, EINTR, errno
from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.forks cimport FORKED
from keystore._storage.lock_wait cimport start_lock_wait
from keystore._storage.system.calls cimport (
    F_RDLCK, F_UNLCK, F_WRLCK, LOCK_EX, LOCK_NB, LOCK_UN, SIGNALS_END_WAITS, is_byte_taken,
    lock_byte, lock_file, monotonic, raise_cannot_lock, rough_time,
)

import sys
import threading
import time

from keystore._errors import Error, InvalidError
from keystore._storage import failures

cdef int64_t WAITING = <int64_t>1 << 62  # the byte that waiters lock, beyond those of all commits
cdef double RUN = 0.01  # seconds for which a process may keep taking the lock from waiters
cdef double POLL = 0.001  # seconds between two tries, where a writer cannot block
cdef object is_finalizing = sys.is_finalizing


cdef bint threads_are_greenlets() except -1:
    """Whether gevent or the like has patched `threading`. Blocking would stop all greenlets."""
    return threading.local.__module__ != "_thread"


@cython.final
@cython.no_gc
cdef class Turn:
    """One writer's place in the queue."""

    cdef bint belongs_to(self, unsigned long thread, uint64_t task) except -1:
        """Whether it would be a deadlock for that thread or greenlet to wait for this turn."""
        return self.thread == thread and (self.task == task or not threads_are_greenlets())


@cython.final
cdef class WriterLock:
    def __cinit__(self, DataFile file):
        self._file = file
        self.queue = []

    cdef int take(self, Turn turn, timeout, double deadline) except -1:
        """`release` must follow, even if this raises."""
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
            if (<Turn>other).belongs_to(turn.thread, turn.task):
                raise Error("this thread already has a write transaction open; write through that")
        turn._wake = wake
        self.queue.append(turn)
        if self.queue[0] is turn:
            return 0
        if is_finalizing():
            raise Error("Python is exiting, and has stopped a thread that was writing to the store")
        # Where Ctrl-C cannot end a wait, it is noticed between two short ones.
        longest = 3600.0 if SIGNALS_END_WAITS else 0.05
        while not wake.acquire(True, min(max(deadline - monotonic(), 0), longest)):
            if monotonic() >= deadline:
                raise failures.timed_out(self._file.path, timeout)
            PyErr_CheckSignals()
        return 0

    cdef int _wait_for_processes(self, Turn turn, timeout, double deadline) except -1:
        cdef DataFile file = self._file
        cdef int command = file.description_locks
        if command and rough_time() > self._looked_for_waiters + RUN:
            self._let_waiters_in(deadline)
        if self._try(turn, LOCK_EX | LOCK_NB):
            return 0
        cdef bint blocks = SIGNALS_END_WAITS and timeout is None and not threads_are_greenlets()
        if command:
            lock_byte(file.fd, command, F_RDLCK, WAITING)
        try:
            while True:
                if monotonic() >= deadline:
                    raise failures.timed_out(file.path, timeout)
                if self._try(turn, LOCK_EX) if blocks else self._wait_a_while(turn, deadline):
                    return 0
                PyErr_CheckSignals()
        finally:
            if command and not file.is_inherited():
                lock_byte(file.fd, command, F_UNLCK, WAITING)

    cdef int _let_waiters_in(self, double deadline) except -1:
        """The pause is short, since a waiter may have been stopped."""
        cdef double stop = min(monotonic() + RUN / 10, deadline)
        while is_byte_taken(self._file.fd, F_WRLCK, WAITING) and monotonic() < stop:
            time.sleep(RUN / 100)
        self._looked_for_waiters = rough_time()
        return 0

    cdef bint _try(self, Turn turn, int mode) except -1:
        """Return False if the lock is held, or a signal has ended the wait."""
        cdef int failure, fd = self._file.fd
        self._require_wanted(turn)
        if mode & LOCK_NB:
            failure = errno if lock_file(fd, mode) < 0 else 0
        else:
            with nogil:
                failure = errno if lock_file(fd, mode) < 0 else 0
        if failure not in (0, EAGAIN, EINTR):
            raise_cannot_lock(failure)
        turn._has_file = failure == 0
        return turn._has_file

    cdef bint _wait_a_while(self, Turn turn, double deadline) except -1:
        """Wait without blocking in `flock`. One waiting thread serves all turns that time out."""
        self._require_wanted(turn)
        if turn._wait is None:
            if self._last_wait is None or not self._last_wait.resume():
                self._last_wait = start_lock_wait(self._file)
            turn._wait = self._last_wait
        wait = turn._wait
        if wait is not None and not threads_are_greenlets():
            return wait.is_granted(min(max(deadline - monotonic(), 0), 0.1))
        time.sleep(POLL)
        self._require_wanted(turn)
        return self._try(turn, LOCK_EX | LOCK_NB) if wait is None else wait.is_granted(0)

    cdef int _require_wanted(self, Turn turn) except -1:
        """A signal handler may have closed the store, or forked."""
        if self._file.is_inherited():
            raise InvalidError(FORKED)
        if turn._cancelled:
            raise InvalidError("the store is closed")
        return 0

    cdef void release(self, Turn turn) noexcept:
        turn._cancelled = True
        if turn._has_file and not self._file.is_inherited():
            lock_file(self._file.fd, LOCK_UN)
        turn._has_file = False
        if turn._wait is not None:
            turn._wait.give_up()
            turn._wait = None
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
