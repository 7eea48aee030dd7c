"""The stores that this process has open: finding one, keeping others out of one, and `fork`."""

from keystore._storage.committer cimport acquire
from keystore._storage.forks cimport forks
from keystore._storage.open_store cimport OpenStore, open_stores
from keystore._storage.system.calls cimport (
    LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN, lock_file, wait_for_lock,
)

import threading

from keystore._errors import Error
from keystore._storage import failures, folder, system

# Held while a store is created, opened or replaced. It is reentrant, because a signal handler or
# the garbage collector may open a store at any point. `busy` keeps them from the same store.
cdef object lock = threading.RLock()
cdef set busy = set()
cdef unsigned long known_forks = forks  # as they were counted when those two were made


cpdef int notice_fork() except -1:
    """In a forked child, let go of what is the parent's. A fork from C is noticed at first use."""
    global lock, busy, known_forks
    if known_forks != forks:
        fresh = threading.RLock()  # the thread that held the old one may not exist here
        if known_forks != forks:
            lock, busy, known_forks = fresh, set(), forks
    for store in list(open_stores):
        if (<OpenStore>store).file.is_inherited():
            with lock:
                if (<OpenStore>store).file.is_inherited():
                    (<OpenStore>store).leave_parent()
    return 0


system.after_fork(notice_fork)


cdef object enter(str path):
    """Return the lock to give to `leave`, since a signal handler may fork meanwhile."""
    notice_fork()
    held = lock
    acquire(held)
    if path in busy:
        held.release()
        raise Error(f"{path} is being opened or replaced by code that this call has interrupted")
    busy.add(path)
    return held


cdef int leave(str path, held) except -1:
    busy.discard(path)
    held.release()
    return 0


cdef OpenStore attach(str path, bint readonly, bint sync, bint create, bint locks, bint readahead):
    """The store of the data file that is at `path` now, with one more handle counted."""
    cdef OpenStore store = None
    held = enter(path)
    try:
        folder.fill_standard_streams()
        if create:
            folder.create(path)
        store = join(path, not readonly, locks, readahead)
        if not readonly:
            store.admit_writer(sync)
        return store
    except BaseException as error:
        if store is not None:
            store.handles -= 1
            store.close_if_unused()
        raise failures.translate(path, error) from None
    finally:
        leave(path, held)


cdef OpenStore attach_again(
    OpenStore old, str path, tuple folder_identity, bint locks, bint readahead
):
    """As `attach`, for a handle whose store was inherited through `fork`, or compacted."""
    held = enter(path)
    try:
        if old.dormant:
            wake(old)
        if old.usable:
            old.handles += 1
            return old
        folder.fill_standard_streams()
        folder.require_in_place(path, folder_identity)
        return join(path, False, locks, readahead)
    except BaseException as error:
        raise failures.translate(path, error) from None
    finally:
        leave(path, held)


cdef int wake(OpenStore store) except -1:
    store.wake()
    return share_writers_queue(store)


cdef OpenStore join(str path, bint writable, bint locks, bint readahead):
    cdef OpenStore store = find(folder.require(path), folder.identify(path), locks)
    store.handles += 1
    if not readahead:
        store.file.stop_reading_ahead()  # for all handles, as they share the map
    try:
        if not store.usable:
            store.open(path, writable, locks)
            share_writers_queue(store)
    except BaseException:
        store.handles -= 1
        store.close_if_unused()
        raise
    return store


cdef OpenStore find(tuple identity, tuple folder_identity, bint locks):
    """The store that has this file open in this folder, or else a new one.

    Each store checks its own path before it commits. So a file that has a link in another folder,
    or has been moved since it was opened, gets a second store.
    """
    cdef OpenStore store
    for store in list(open_stores):
        if (
            store.file.identity == identity
            and store.file.folder_identity == folder_identity
            and folder.is_at(store.file.path, folder_identity)
            and store.file.locks == locks
        ):
            if store.dormant:
                wake(store)
            if store.usable:
                return store
    return OpenStore()


cdef int share_writers_queue(OpenStore store) except -1:
    """Stores of one file have one queue, so that no thread waits for a lock that it holds."""
    cdef OpenStore other
    for other in list(open_stores):
        if other is not store and not other.dormant and other.file.identity == store.file.identity:
            store.writer_lock.queue = other.writer_lock.queue
    return 0


cdef bint if_alone(OpenStore store, action) except -1:
    """Return `action()` if nothing else uses the store, and keep all out while it runs.

    `action` may replace the data file. Then `store` is closed, and its handles attach anew.
    """
    cdef str path = store.file.path
    cdef bint locked = False
    held = enter(path)
    try:
        if not store.usable:
            return False
        store.file.require_in_place()
        if store.leases or not store.usable:
            return False
        store.usable = False
        store.handles += 1
        try:
            # The second lock keeps out writers that reach the file by a link from another folder.
            locked = (
                lock_file(store.file.folder_fd, LOCK_EX | LOCK_NB) == 0
                and lock_file(store.file.fd, LOCK_EX | LOCK_NB) == 0
            )
            if not locked:
                return False
            store.committer.give_up_map()
            return not folder.has_lmdb_users(store.file.short_path) and action()
        finally:
            store.handles -= 1
            resume(store)
    except BaseException as error:
        raise failures.translate(path, error) from None
    finally:
        leave(path, held)


cdef int resume(OpenStore store) except -1:
    lock_file(store.file.fd, LOCK_UN)
    try:
        # Even a failed try for the exclusive lock drops the shared one, so another process may
        # have replaced the file.
        wait_for_lock(store.file.folder_fd, LOCK_SH)
        store.usable = store.handles > 0 and store.file.fd >= 0 and store.file.is_in_place()
    finally:
        if not store.usable:
            store.close()
    return 0
