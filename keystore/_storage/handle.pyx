"""One `open` of a store: where transactions begin."""

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.open_store cimport OpenStore, this_task
from keystore._storage.pages cimport Commit
from keystore._storage.transaction cimport StorageTransaction, new_transaction
from keystore._storage.registry cimport attach, attach_again, if_alone, notice_fork
from keystore._storage.system.calls cimport this_thread
from keystore._storage.writer_lock cimport Turn

import sys
import time

from keystore._errors import InvalidError
from keystore._storage import failures, folder, system

cdef str CLOSED = "the store is closed"


cdef int detach(OpenStore store) except -1:
    store.handles -= 1
    return store.close_if_unused()


@cython.no_gc
cdef class Handle:
    """Dropping it closes it, once its transactions have ended.

    The garbage collector does not see it, and so cannot close it ahead of an owner's `__del__`.
    """

    def __init__(
        self, str path not None, bint readonly, bint sync, bint create, bint lock=True,
        bint readahead=True, bint for_replica=False,
    ):
        if not (lock or readonly):
            raise InvalidError("lock=False needs readonly=True: a writer cannot do without locks")
        if not (readonly or for_replica):
            folder.refuse_replica(path)
        self.path, self.readonly, self.sync = path, readonly, sync
        self.lock, self.readahead = lock, readahead
        self._store = attach(path, readonly, sync, create, lock, readahead)
        try:
            with failures.translated(path):
                self._folder_identity = folder.identify(path)
        except BaseException:
            self.close()
            raise

    def __dealloc__(self):
        if self._store is not None:
            detach(self._store)

    cdef OpenStore _attached(self):
        """A compacted store is opened anew, and a forked child first makes its store its own."""
        cdef OpenStore store
        while True:
            if self._closing or self._store is None:
                raise InvalidError(CLOSED)
            if self._store.usable and not self._store.file.is_inherited():
                return self._store
            store = attach_again(
                self._store, self.path, self._folder_identity, self.lock, self.readahead
            )
            if not self._closing:
                store, self._store = self._store, store
            detach(store)

    cpdef StorageTransaction begin(self, bint write=False, timeout=None):
        """A writer waits for its turn, for `timeout` seconds if that is not None."""
        if write and self.readonly and not self.closed:
            raise InvalidError(f"{self.path} was opened read-only")
        if timeout is not None and not timeout >= 0:
            raise InvalidError(f"a timeout is a number of seconds from 0 up, not {timeout!r}")
        cdef StorageTransaction storage = new_transaction(self, write, self.sync)
        storage.begin(self._attached(), timeout)
        return storage

    cpdef Cursor peek(self):
        """A cursor on the newest commit that holds no lock, or None if there is none at hand.

        What is read through it, errors included, counts only if `is_current()` is true afterwards.
        """
        if self._store is None or not self._store.usable:
            return None
        return self._store.file.peek()

    def flush(self):
        """Make all commits so far durable, whoever made them."""
        cdef StorageTransaction storage = self.begin()  # so that the file is not replaced meanwhile
        with storage, failures.translated(self.path):
            storage._store.file.require_in_place()
            system.flush(storage._store.file.fd)
            folder.flush_names(storage.path)

    def if_alone(self, action):
        """Return `action(number)` if nothing else uses the store, and keep all out while it runs.

        `number` is that of the newest commit. `action` may replace the data file.
        """
        cdef OpenStore store = self._attached()

        def act():
            cdef Commit commit
            store.file.read_commit(&commit)
            return action(commit.number)

        done = if_alone(store, act)
        if not self._closing:
            self._attached()
        return done

    def mend(self, error):
        """A read has met damage. Return whether that is gone now, which only a replica's can be."""
        return False

    def close_data_file(self):
        """For an action of `if_alone`, where a file that is open cannot be replaced."""
        self._store.file.close_data()

    def waiting_writers(self):
        """How many of this process's threads write to the store, or wait to."""
        return len(self._attached().writer_lock.queue)

    def close(self):
        """End the handle's transactions. One that another thread is writing gets to finish."""
        cdef OpenStore store = self._store
        cdef size_t me = <size_t><void*>self
        cdef Turn turn
        if store is None:
            return
        self._closing = True
        notice_fork()
        store.writer_lock.cancel_waiting(me)
        while store.writer_lock.queue and not sys.is_finalizing():
            turn = store.writer_lock.queue[0]
            if turn.handle != me or turn.belongs_to(this_thread(), this_task()):
                break
            time.sleep(0.001)
        if self._store is not None:
            store, self._store, self.closed = self._store, None, True
            try:
                store.end_all(me, CLOSED)
            finally:
                detach(store)
