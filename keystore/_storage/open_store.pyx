"""What all handles and threads of a process share of one data file, and the life of a transaction.

The state here has no lock, as it relies on the GIL: see the rules in `__init__.py`.
"""

from cpython.exc cimport PyErr_SetInterrupt
from libc.math cimport INFINITY
from libc.stdint cimport uint64_t

cimport cython

from keystore._storage.committer cimport Committer, give_up_idle_maps
from keystore._storage.cursor cimport Cursor
from keystore._storage.data_file cimport DataFile
from keystore._storage.disk_space cimport FREES, MAY_FREE, ORDINARY, Purpose
from keystore._storage.forks cimport FORKED
from keystore._storage.pages cimport Commit, Snapshot, is_newest, pages_in_use
from keystore._storage.readers cimport Readers
from keystore._storage.system.calls cimport (
    LOCK_NB, LOCK_SH, LOCK_UN, close_descriptor, lock_file, monotonic, this_thread,
)
from keystore._storage.write_set cimport WriteSet, new_write_set
from keystore._storage.writer_lock cimport Turn, WriterLock

import os
import sys
import threading

from keystore._errors import CorruptionError, DiskFullError, Error, InvalidError
from keystore._storage import failures, folder, header

open_stores = set()

cdef object is_finalizing = sys.is_finalizing
cdef dict task_locals = {}  # one for each kind of `threading.local`, which gevent replaces
cdef uint64_t last_task = 0
cdef int MAX_REFUSALS = 100


@cython.final
@cython.no_gc
cdef class Lease:
    """What one transaction holds. The store keeps only this, so the transaction can be dropped."""


cdef Lease new_lease(size_t handle):
    cdef Lease lease = Lease.__new__(Lease)
    lease.cursor, lease.handle = Cursor.__new__(Cursor), handle
    return lease


cdef Cursor cursor_on(Snapshot snapshot):
    cdef Cursor cursor = Cursor.__new__(Cursor)
    cursor.read_from(snapshot)
    return cursor


cdef inline int require_open(Lease lease) except -1:
    """Another thread or a signal handler may end a transaction wherever Python code runs."""
    if lease.ended is not None:
        raise InvalidError(lease.ended)
    return 0


@cython.final
cdef class OpenStore:
    def __cinit__(self):
        self.leases, self._parents_parts = set(), []
        self._start_on(DataFile())

    cdef int _start_on(self, DataFile file) except -1:
        cdef Committer committer = Committer(file)
        cdef Readers readers = Readers(file, committer)
        cdef WriterLock writer_lock = WriterLock(file)
        if self.file is not None:
            self._parents_parts += self.file, self.committer, self.readers, self.writer_lock
            file.take_over(self.file)
        self.file, self.committer, self.readers = file, committer, readers
        self.writer_lock = writer_lock
        return 0

    cdef int open(self, str path, bint writable, bint locks) except -1:
        """`close` must follow, even if this raises."""
        open_stores.add(self)
        self.file.open(path, writable, locks)
        self._inspect()
        self.usable = True
        return 0

    cdef int leave_parent(self) except -1:
        """In a forked child, drop the parent's transactions and LMDB, and keep only the file."""
        self.usable = False
        for lease in self.leases:
            (<Lease>lease).committing = False
        self.end_all(0, FORKED)
        if self.closed or self.handles == 0:
            self.closed = False  # another thread may have been half way through closing it
            return self.close()
        self.committer.close()
        self.readers.lower_fence()
        self.writer_lock._last_wait = None
        if self.file.is_inherited():  # unless a signal handler has just done all this
            inherited, self.dormant = self.file, True
            self._start_on(DataFile())
            inherited.close()  # it now has only its caches to drop
        return 0

    cdef int wake(self) except -1:
        """Make a dormant store usable, or close it if it must be opened by its path."""
        self.usable = self.file.resume_in_child()
        self.dormant = False
        return 0 if self.usable else self.close()

    cdef int _inspect(self) except -1:
        """Raise unless the file is a whole store of a version that we read."""
        cdef DataFile file = self.file
        cdef Commit commit
        # LMDB does not write free pages at the file's end, so a sound file is too short until its
        # writer has extended it. We therefore judge its length only while no writer is at work.
        if self.newest().page_count <= self.newest().commit.last_page and (
            not file.locks or lock_file(file.fd, LOCK_SH | LOCK_NB) == 0
        ):
            try:
                file.read_commit(&commit)
                used = (<object>commit.last_page + 1) * file.page_size
                size = os.fstat(file.fd).st_size
                if size < used and folder.page_problems(file.short_path):
                    name = folder.data_file(file.path)
                    raise CorruptionError(f"{name} is truncated: {size:,} of {used:,} bytes remain")
            finally:
                lock_file(file.fd, LOCK_UN)
        cdef Cursor cursor
        while True:  # without a lock, so that opening never waits for a writer
            cursor = cursor_on(self.newest())
            try:
                require_header(cursor, file.path)
            except Error:
                if cursor.is_current():
                    raise
            else:
                return 0

    cdef int admit_writer(self, bint sync) except -1:
        """Raise unless this process can write to the store."""
        cdef DataFile file = self.file
        cdef int fd
        if file.is_shared() or not folder.may_write(file.folder_fd):
            raise failures.no_permission(file.path)
        if not file.writable:
            fd = file.open_for_writing()
            try:
                self.readers.copy_locks(fd)
            except BaseException:
                close_descriptor(fd)
                raise
            self.committer.renew_at_next_commit()  # its readers may have opened LMDB read-only
            file.adopt_writable(fd)
        try:
            self.committer.connect(sync, True)
        except failures.AddressSpaceError:
            file.unmap()
            give_up_idle_maps()
            self.committer.connect(sync, True)
        self.readers.has_writer = True
        self.readers.lower_fence()
        return 0

    cdef Snapshot newest(self):
        try:
            return self.file.newest()
        except failures.AddressSpaceError:
            give_up_idle_maps()
        return self.file.newest()

    cdef int begin_read(self, Lease lease) except -1:
        """`end` must follow, even if this raises."""
        cdef Snapshot newest, snapshot
        cdef bint exposed
        cdef int refusals = 0
        self.leases.add(lease)
        while True:
            newest = self.newest()
            snapshot = self._register(lease, newest)
            if snapshot is None:
                # On Windows, a writer that looks for readers locks older commits for a moment.
                refusals += 1
                if refusals == MAX_REFUSALS:
                    raise Error(f"another program has locked {folder.data_file(self.file.path)}")
                continue
            exposed = self.readers.exposed and self._needs_lock_file(snapshot)
            if exposed:
                self.readers.protect()
            require_open(lease)
            # A writer that began before we registered has not seen us. It builds on `snapshot`,
            # whose pages it therefore keeps, unless a later commit can be read by now.
            if is_newest(&newest.commit) and (
                snapshot is newest or self.readers.is_hidden(newest.commit.number)
            ):
                if self.readers.exposed and not exposed:
                    self.readers.end_exposure()
                lease.cursor.read_from(snapshot)
                return 0
            self._unregister(lease)

    cdef Snapshot _register(self, Lease lease, Snapshot newest):
        """Count a reader of the newest commit, or of the one before if that is hidden.

        Return None if neither can be locked.
        """
        require_open(lease)
        lease.number = newest.commit.number
        if not self.readers.add(lease.number):
            lease.number -= 1
            if not self.readers.add(lease.number):
                return None
        lease.registered = True
        return newest if lease.number == newest.commit.number else newest.previous()

    cdef bint _needs_lock_file(self, Snapshot snapshot) except -1:
        """Whether a writer may come that cannot see a reader's lock on the data file."""
        if not self.file.description_locks:
            return self.file.locks
        try:
            return header.read(cursor_on(snapshot).get(header.KEY), self.file.path).version == 1
        except Error:
            return True  # the page is damaged or has been reused, and the reader will find out

    cdef void _unregister(self, Lease lease) noexcept:
        if lease.registered:
            lease.registered = False
            self.readers.remove(lease.number)

    cdef int begin_write(self, Lease lease, bint sync, timeout) except -1:
        """`end` must follow, even if this raises."""
        cdef Turn turn = Turn.__new__(Turn)
        cdef double deadline = INFINITY if timeout is None else monotonic() + <double>timeout
        turn.thread, turn.handle, lease.timeout = this_thread(), lease.handle, timeout
        lease.turn, lease.cursor._thread = turn, turn.thread
        self.leases.add(lease)
        turn.task = this_task()
        if not self.readers.has_writer:  # after a fork or a compaction
            self.admit_writer(sync)
        if self.writer_lock.queue and is_finalizing():
            # Daemon threads have stopped for good.
            for other in list(self.leases):
                if (<Lease>other).turn is not None and (<Lease>other).turn.thread != turn.thread:
                    self.end(<Lease>other, "Python is exiting")
        self.writer_lock.take(turn, timeout, deadline)
        self.committer.wait_for_plain_writer(timeout, deadline)
        return self._start_changes(lease)

    cdef int _start_changes(self, Lease lease) except -1:
        cdef WriteSet changes = new_write_set(self.newest(), self.file.short_path)
        require_open(lease)
        lease.number = changes.base.commit.number
        lease.cursor._changes, lease.cursor.closed = changes, None
        return 0

    cdef int commit(self, Lease lease, bint sync, bint go_on) except -1:
        """Commit a writer's changes. With `go_on` it may make more; otherwise `end` must follow."""
        cdef WriteSet changes = lease.cursor._changes
        if changes.is_empty():
            return 0
        lease.committing = True
        lease.cursor.close("the transaction is being committed")
        try:
            try:
                self._commit(lease, changes, sync, ORDINARY)
            except DiskFullError:
                if not self._commit_on_full_disk(lease, changes, sync):
                    raise
        except BaseException:
            # If LMDB was closed and could not be opened again, our pin in its lock file is gone.
            if self.readers.exposed and not self.committer.is_connected():
                for other in list(self.leases):
                    if (<Lease>other).registered and (<Lease>other).cursor.closed is None:
                        self.end(<Lease>other, "the reader's snapshot was lost in a failed commit")
            raise
        finally:
            lease.committing = False
        changes = None  # it holds a map, whose room the next one may need
        if go_on:
            try:
                self._start_changes(lease)
            except (Error, MemoryError, OSError) as error:  # the commit stands, so do not raise
                self.end(lease, f"the transaction could not go on after its commit: {error!r}")
        return 0

    cdef int _commit(self, Lease lease, WriteSet changes, bint sync, Purpose purpose) except -1:
        lease.cursor.require_same_process()
        if changes.base is None or changes.base.commit.number != lease.number:
            changes.base = self.newest()  # an earlier try has dropped it, or made an empty commit
            if changes.base.commit.number != lease.number:
                raise failures.changed_by_other_program(self.file.path)
        if sync:
            self.readers.hide(lease.number + 1)
        try:
            oldest = self.readers.oldest(lease.number)
            return self.committer.commit(changes, sync, oldest, purpose, lease.timeout)
        finally:
            self.readers.reveal()

    cdef bint _commit_on_full_disk(self, Lease lease, WriteSet changes, bint sync) except -1:
        """Try with the pages that the last commit freed, and then with the reserve."""
        try:
            if self._make_room(lease, changes.size, sync):
                self._commit(lease, changes, sync, ORDINARY)
                return True
        except DiskFullError:
            pass
        try:
            if lease.frees_space or changes.gaps.chunks:
                self._commit(lease, changes, sync, FREES if lease.frees_space else MAY_FREE)
                return True
        except DiskFullError:
            pass
        return False

    cdef int _make_room(self, Lease lease, size_t needed, bint sync) except -1:
        """Make a commit that changes no record, if that may help. Return whether one was made.

        LMDB reuses the pages that a commit frees only from the second commit after it.
        """
        cdef Snapshot base = self.newest()
        cdef uint64_t free = base.page_count - min(pages_in_use(&base.commit), base.page_count)
        if (
            lease.number == self._empty_commit
            or free * self.file.page_size < needed
            or self.readers.oldest(lease.number) < lease.number
        ):
            return False
        cdef WriteSet unchanged = new_write_set(base, self.file.short_path)
        unchanged.put(header.KEY, cursor_on(base).get(header.KEY))
        base = None  # it holds a map, whose room the commit may need
        self._commit(lease, unchanged, sync, FREES)
        self._empty_commit = lease.number = lease.number + 1
        return True

    cdef void end(self, Lease lease, str reason) noexcept:
        """Release what a transaction holds. One that is committing does so itself, afterwards."""
        if lease.ended is None:
            lease.ended = reason
        if lease.committing or lease not in self.leases:
            return
        self.leases.discard(lease)
        lease.cursor.closed = lease.ended
        self._unregister(lease)
        if lease.turn is not None:
            self.writer_lock.release(lease.turn)
        lease.cursor.close(lease.ended)
        if lease.cursor._publisher is not None:
            end_draft(lease.cursor)
        if self.handles == 0:
            self.close_if_unused()

    cdef int end_all(self, size_t handle, str reason) except -1:
        """End the transactions of one handle, or all for 0."""
        for lease in list(self.leases):
            if handle == 0 or (<Lease>lease).handle == handle:
                self.end(<Lease>lease, reason)
        return 0

    cdef int close_if_unused(self) except -1:
        # At exit the system closes the files, and a stopped thread may hold the committer's lock.
        if self.handles == 0 and not self.leases and not is_finalizing():
            self.close()
        return 0

    cdef int close(self) except -1:
        if self.closed:
            return 0
        self.usable, self.dormant, self.closed = False, False, True
        try:
            self.committer.close()
            if self.readers.has_writer:
                self.file.trim()
        finally:
            self.readers.lower_fence()
            self.file.close()
            open_stores.discard(self)
        return 0


cdef void end_draft(Cursor cursor) noexcept:
    """Other machines wait until the publisher has ended, so Ctrl-C is put off until then."""
    publisher, cursor._publisher = cursor._publisher, None
    try:
        publisher.end()
    except BaseException as error:
        publisher.end()
        if isinstance(error, KeyboardInterrupt):
            PyErr_SetInterrupt()


cdef int require_header(Cursor cursor, str path) except -1:
    record = cursor.get(header.KEY)
    if record is None:
        # If the header's key is damaged, the key after it still shows that the file is ours.
        if not {*cursor._snapshot.first_keys()[:2]} & {header.KEY, header.FOLLOWING_KEY}:
            raise folder.not_a_store(path)
    header.read(record, path)
    return 0


cdef uint64_t this_task() except 0:
    """A number for this thread, or under gevent for this greenlet. None is given out twice."""
    kind = threading.local
    local = task_locals.get(kind)
    if local is None:
        local = task_locals.setdefault(kind, kind())
    watch = getattr(local, "watch", None)
    if watch is None:
        watch = local.watch = TaskWatch()
    return (<TaskWatch>watch).task


@cython.final
cdef class TaskWatch:
    """A thread or greenlet drops this as it ends, which rolls back its own write transactions."""

    cdef unsigned long _thread
    cdef uint64_t task

    def __cinit__(self):
        global last_task
        last_task += 1
        self._thread, self.task = this_thread(), last_task

    def __dealloc__(self):
        cdef OpenStore store
        cdef Lease lease
        if self._thread != this_thread() or is_finalizing():  # a fork drops other threads' too
            return
        for store in list(open_stores):
            for lease in list(store.leases):
                if lease.turn is not None and lease.turn.task == self.task:
                    store.end(lease, "the transaction was left open by its thread, and rolled back")
