"""The stores that this process has open: finding one, keeping others out of one, and `fork`."""

from keystore._storage.committer cimport acquire
from keystore._storage.open_store cimport Lease, OpenStore, open_stores
from keystore._storage.system cimport LOCK_EX, LOCK_NB, LOCK_SH, LOCK_UN, flock, wait_for_flock

import os
import threading

from keystore._errors import Error
from keystore._storage import failures, folder

FORKED = "a transaction or iterator does not survive fork; begin a new one in the child"

# Held while a store is created, opened or replaced. It is reentrant, because a signal handler or
# the garbage collector may open a store at any point. `busy` keeps them from the same store.
cdef object lock = threading.RLock()
cdef set busy = set()


cdef int enter(str path) except -1:
    acquire(lock)
    if path in busy:
        lock.release()
        raise Error(f"{path} is being opened or replaced by code that this call has interrupted")
    busy.add(path)
    return 0


cdef int leave(str path) except -1:
    busy.discard(path)
    lock.release()
    return 0


cdef OpenStore attach(str path, tuple folder_identity, bint readonly, bint sync, bint create):
    """The store of the data file that is at `path` now, with one more handle counted.

    If `folder_identity` is given, the folder must still be that one.
    """
    cdef OpenStore store = None
    enter(path)
    try:
        folder.fill_standard_streams()
        if create:
            folder.create(path)
        if folder_identity is not None:
            folder.require_in_place(path, folder_identity)
        store = find(folder.require(path), folder.identify(path))
        store.handles += 1
        if not store.usable:
            store.open(path)
            share_writers_queue(store)
        if not readonly:
            store.admit_writer(sync)
        return store
    except BaseException as error:
        if store is not None:
            store.handles -= 1
            store.close_if_unused()
        raise failures.translate(path, error) from None
    finally:
        leave(path)


cdef OpenStore find(tuple identity, tuple folder_identity):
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
            and store.usable
        ):
            return store
    return OpenStore()


cdef int share_writers_queue(OpenStore store) except -1:
    """Stores of one file have one queue, so that no thread waits for a lock that it holds."""
    cdef OpenStore other
    for other in list(open_stores):
        if other is not store and other.file.identity == store.file.identity:
            store.writer_lock.queue = other.writer_lock.queue
    return 0


cdef bint if_alone(OpenStore store, action) except -1:
    """Return `action()` if nothing else uses the store, and keep all out while it runs.

    `action` may replace the data file. Then `store` is closed, and its handles attach anew.
    """
    cdef str path = store.file.path
    cdef bint locked = False
    enter(path)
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
                flock(store.file.folder_fd, LOCK_EX | LOCK_NB) == 0
                and flock(store.file.fd, LOCK_EX | LOCK_NB) == 0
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
        leave(path)


cdef int resume(OpenStore store) except -1:
    flock(store.file.fd, LOCK_UN)
    try:
        # Even a failed try for the exclusive lock drops the shared one, so another process may
        # have replaced the file.
        wait_for_flock(store.file.folder_fd, LOCK_SH)
        store.usable = store.handles > 0 and store.file.is_in_place()
    finally:
        if not store.usable:
            store.close()
    return 0


cdef list held_for_fork = []


def before_fork():
    """Wait until no other thread is within LMDB, or has descriptors that no store knows of."""
    cdef OpenStore store
    while True:
        lock.acquire()
        held_for_fork.append(lock)
        for store in list(open_stores):
            if not store.committer.lock.acquire(True, 0.05):
                break
            held_for_fork.append(store.committer.lock)
        else:
            return
        after_fork()  # that thread may be waiting for a lock that we hold


def after_fork():
    cdef list locks = held_for_fork[:]
    del held_for_fork[:]
    for held in locks:
        held.release()


def after_fork_in_child():
    """Close what the parent has open, without touching its locks. Handles attach anew."""
    cdef OpenStore store
    cdef Lease lease
    for store in list(open_stores):
        for lease in store.leases:
            lease.committing = False
        store.end_all(0, FORKED)
        store.close()
    after_fork()


os.register_at_fork(
    before=before_fork, after_in_parent=after_fork, after_in_child=after_fork_in_child
)
