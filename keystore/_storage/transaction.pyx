"""One transaction, as a sorted map of records."""

cimport cython

from keystore._storage cimport overflow
from keystore._storage.data_file cimport DataFile
from keystore._storage.disk_space cimport is_nearly_full
from keystore._storage.open_store cimport OpenStore, new_lease, this_task
from keystore._storage.pages cimport Commit, Record
from keystore._storage.system.calls cimport MAPS_END_WITH_FILE, this_thread
from keystore._storage.write_set cimport WriteSet
from keystore._support.buffer cimport Span, span_of

import os

from keystore._errors import InvalidError
from keystore._storage import failures

PAGE = 4080  # a value of this size exactly fills one overflow page of 4 KiB
HUGE_COMMIT = 384 << 20  # bytes
ENDED = "the transaction has ended"

cdef enum:
    MAX_KEY = 511

cdef str ended = ENDED


cdef StorageTransaction new_transaction(handle, bint write, bint sync):
    cdef StorageTransaction storage = StorageTransaction.__new__(StorageTransaction)
    storage._lease = new_lease(<size_t><void*>handle)
    storage.cursor, storage.is_writer = storage._lease.cursor, write
    storage._handle, storage._sync = handle, sync
    return storage


@cython.final
@cython.no_gc
cdef class StorageTransaction:
    """Reads go through `cursor`. Dropping the object ends the transaction.

    The garbage collector does not see it, and so cannot end it ahead of an owner's `__del__`.
    """

    def __dealloc__(self):
        if self._store is not None:
            self._store.end(self._lease, ended)

    cdef int begin(self, OpenStore store, timeout) except -1:
        """No other code may run between finding `store` usable and its taking the lease."""
        self._store, self.path = store, store.file.short_path
        try:
            if self.is_writer:
                store.begin_write(self._lease, self._sync, timeout)
            else:
                store.begin_read(self._lease)
        except BaseException as error:
            store.end(self._lease, ended)
            raise failures.translate(store.file.path, error) from None
        self.cache = store.file.cache
        return 0

    def version(self):
        """The number of the commit that the transaction began on."""
        self.cursor.check()
        return self._lease.number

    def file_size(self):
        """Without any room that only an open store's file has."""
        self.cursor.check()
        cdef Commit commit
        size = os.fstat(self._store.file.fd).st_size
        if not MAPS_END_WITH_FILE:
            return size
        self._store.file.read_commit(&commit)
        return min(size, (commit.last_page + 1) * self._store.file.page_size)

    def descriptors(self):
        """Of the folder and the data file, for the storage layer's own use."""
        self.cursor.check()
        return self._store.file.folder_fd, self._store.file.fd

    def count(self):
        """The number of records. O(1), except in a writer that has changes."""
        self.cursor.check()
        cdef WriteSet changes = self.cursor._changes
        if changes is None:
            return self.cursor._snapshot.commit.records
        if changes.is_empty():
            return changes.base.commit.records
        cdef Record record
        cdef Py_ssize_t count = 0
        cdef Span key = span_of(b"")
        while (owner := changes.seek(key, 1, &record)) is not None:
            count, key, key_owner = count + 1, record.key, owner
        return count

    def between(self, bytes start not None, bytes stop not None):
        """Iterate over (key, value) from `start` up to `stop`. It sees writes ahead of it."""
        record = self.cursor.at_or_after(start)
        while record is not None and record[0] < stop:
            yield record
            record = self.cursor.after(record[0])

    cdef WriteSet _changes(self):
        self.cursor.check()
        if not self.is_writer:
            raise InvalidError("the transaction is read-only")
        self.change_count += 1
        return self.cursor._changes

    cpdef put(self, bytes key, bytes value):
        if not 0 < len(key) <= MAX_KEY:
            raise InvalidError(f"a record's key has 1 to {MAX_KEY} bytes, not {len(key)}")
        if value is None:
            raise TypeError("a record's value is bytes, not None")
        self._changes().put(key, value)

    cpdef delete(self, bytes key):
        self.delete_range(key, key + b"\0")

    cpdef delete_range(self, bytes start, bytes stop):
        """Delete from `start` up to `stop`. Until the commit, the cost is that of two seeks."""
        if start is None or stop is None:
            raise TypeError("a record's key is bytes, not None")
        self._changes().delete_range(start, stop)

    def savepoint(self):
        """A writer's changes so far. It can go back to them once, before it commits."""
        return self._changes().copy()

    def go_back(self, WriteSet savepoint not None):
        self._changes()
        self.cursor._changes = savepoint

    cdef int expect(self, size_t size) except -1:
        """Say that about so many more bytes are about to be put."""
        self.cursor.check()
        self._expected_size = self.cursor._changes.size + size
        return 0

    cdef bint is_huge(self) except -1:
        """Whether the commit should get no record of several pages.

        LMDB keeps up to 131,072 changed pages in memory, and counts such a record as one.
        """
        self.cursor.check()
        return max(<size_t>self.cursor._changes.size, self._expected_size) > <size_t>HUGE_COMMIT

    def will_free_space(self):
        """Say that the transaction deletes, so that on a full disk it may use the reserve."""
        self._lease.frees_space = True

    cpdef bint must_save_space(self) except -1:
        """Whether it deletes on a disk that is nearly full, and so should write nothing else."""
        if not self._lease.frees_space:
            return False
        self.cursor.check()
        cdef DataFile file = self._store.file
        try:
            return is_nearly_full(file)
        except OSError as error:
            self.cursor.check()  # A signal handler may have forked, which closes the descriptors.
            raise failures.translate(file.path, error) from None

    cpdef require_deletable(self, bytes key):
        """Raise what `delete` would for damage near a key, but change nothing."""
        self.cursor.check()
        if self.is_writer:
            self.cursor._changes.base.require_sound_siblings(span_of(key))

    def require_unshared_pages(self):
        """Raise if a damaged pointer leads to another record's page, which deleting would free.

        It walks the whole file, so call it only before deleting a record that is damaged.
        """
        overflow.require_unshared_pages(self._changes().base)

    cpdef adopt(self):
        """Give a write transaction to the calling thread, which is about to finish it."""
        if self.is_writer and self.cursor.closed is None and self.cursor._thread != this_thread():
            self._lease.turn.task = this_task()
            self.cursor._thread = self._lease.turn.thread = this_thread()

    cdef int _commit(self, bint go_on) except -1:
        self.adopt()
        self.cursor.check()
        self._expected_size = 0
        try:
            if self.cursor._publisher is not None:
                self._publish(go_on)
            elif self.is_writer:
                self._store.commit(self._lease, self._sync, go_on)
        except BaseException as error:
            self._store.end(self._lease, ended)
            raise failures.translate(self.path, error) from None
        return 0

    cdef int _publish(self, bint go_on) except -1:
        """Commit a draft: see `drafts`."""
        if self.cursor._changes.is_empty():
            return 0
        self._lease.committing, self.cursor.closed = True, "the transaction is being committed"
        try:
            self.cursor._publisher.commit(self, go_on)
        finally:
            self._lease.committing = self._lease.frees_space = False
        if self._lease.ended is not None:
            self._store.end(self._lease, ended)
        return 0

    cpdef commit(self):
        """Commit, or raise and keep nothing. The transaction ends in either case."""
        self._commit(False)
        self._store.end(self._lease, ended)

    cpdef commit_and_continue(self):
        """Commit, and go on as a new write transaction without letting another writer in.

        If the commit is made but the new transaction cannot begin, it is the next use that raises.
        """
        self._commit(True)

    cpdef end(self, str reason=ended):
        """Roll back unless committed. Later use raises `reason`. A second call does nothing."""
        self._store.end(self._lease, reason or ended)

    def __enter__(self):
        return self

    def __exit__(self, kind, error, traceback):
        self._store.end(self._lease, ended)
