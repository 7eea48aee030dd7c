"""LMDB's own two locks where they are named: semaphores on macOS, and mutexes on Windows.

Nothing releases a semaphore when its holder is killed, and LMDB would wait for it for ever. So a
writer sets a *mark* in the lock file for as long as it may hold the writers' semaphore. It holds
our own writers' lock all that time, and that one does end with the process. Whoever has our lock
and finds the mark set therefore knows that its owner has died, and releases the semaphore. If there
is no mark, the holder is a plain LMDB program.
"""

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.pages cimport Commit
from keystore._storage.system.calls cimport (
    ABANDONED, HELD, close_named_lock, load_shared, monotonic, open_named_lock, release_named_lock,
    store_shared, try_named_lock,
)

import time

cdef double PATIENCE = 1.0  # seconds for a lock that LMDB holds for microseconds


cdef void* open_lock(const char* stored_name) noexcept:
    cdef char name[33]
    name[:32], name[32] = stored_name[:32], 0
    return open_named_lock(name)


@cython.final
cdef class WritersLock:
    """`mark` and `is_held` are for whoever holds our own writers' lock."""

    cdef void open(self, DataFile file, NamedHead* head) noexcept:
        self._file, self._head, self._lock = file, head, open_lock(head.writers_lock)

    cdef void mark(self, bint may_hold) noexcept:
        if self._lock != NULL and has_semaphores(self._head) and not self._file.is_inherited():
            store_shared(&self._head.mark, may_hold)

    cdef bint is_held(self) noexcept:
        """Whether a living program holds it. If a dead one does, release it."""
        if self._lock == NULL or self._file.is_inherited():
            return False
        cdef bint was_marked = has_semaphores(self._head) and load_shared(&self._head.mark)
        self.mark(True)
        cdef int found = try_named_lock(self._lock)
        cdef Commit commit
        if found == ABANDONED or was_marked:
            # The writer may have died after its commit, but before it could note that here.
            self._file.read_commit(&commit)
            store_shared(&self._head.newest, commit.number)
        if found != HELD or was_marked:
            release_named_lock(self._lock)
        self.mark(False)
        return found == HELD and not was_marked

    cdef void close(self) noexcept:
        if self._lock != NULL:
            close_named_lock(self._lock)
        self._lock = self._head = NULL


cdef int free_readers_lock(const NamedHead* head) except -1:
    """Release the semaphore that guards the slots, if a process was killed as it took a slot."""
    cdef void* lock = open_lock(head.readers_lock) if has_semaphores(head) else NULL
    if lock == NULL:
        return 0
    cdef double deadline = monotonic() + PATIENCE
    try:
        while try_named_lock(lock) == HELD and monotonic() < deadline:
            time.sleep(0.001)
        release_named_lock(lock)
    finally:
        close_named_lock(lock)
    return 0
