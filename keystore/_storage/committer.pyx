"""Commits a write set through LMDB, which is used for nothing else.

LMDB's write transaction lasts only for the commit. So a map that is too small is made anew and the
commit tried again, and no thread is tied to LMDB's mutex while the caller's transaction is open.
"""

from cpython.exc cimport PyErr_CheckSignals
from cpython.ref cimport Py_INCREF
from libc.errno cimport EFBIG, EIO, ENOENT
from libc.stdint cimport UINT64_MAX, uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile, map_size_for
from keystore._storage.disk_space cimport (
    ORDINARY, Purpose, ceiling_for_commits, fill_reserve, give_back, keep_reserve,
    reason_for_short_write, spend_reserve,
)
from keystore._storage.forks cimport FORKED, forks
from keystore._storage.lock_table cimport NO_COMMIT, LockTable
from keystore._storage.overflow cimport header_repairs
from keystore._storage.pages cimport Commit, Record, is_newest
from keystore._storage.system.calls cimport (
    LMDB_HAS_DESCRIPTORS, MAPS_END_WITH_FILE, META_NEEDS_FLUSH, FileStatus, close_descriptor,
    duplicate, file_status, has_address_space, keep_from_programs, monotonic, rough_time,
)
from keystore._storage.write_set cimport Item, WriteSet
from keystore._support.buffer cimport bytes_of, compare, span_of

import os
import sys
import threading
import time

import lmdb
from lmdb import _envid

from keystore._errors import CorruptionError, DiskFullError, Error, InvalidError
from keystore._storage import failures, folder, system
from keystore._storage.lock_table import SLOTS
from keystore._support.report import report_failure

cdef enum:
    LARGE_COMMIT = 64 << 20  # bytes. LMDB keeps the memory of its changed pages until it is closed.
    HEADROOM = 8 << 20  # of address space, which LMDB's map must leave to the program

cdef double POLL = 0.001  # seconds between two looks at LMDB's mutex, whose wait cannot be ended
cdef double RUN_GAP = 20e-6  # seconds
cdef double CLOSING = 2.0  # seconds that another process may take to close LMDB
cdef bytes ABOVE_ALL_KEYS = b"\xff" * 512
cdef tuple NO_MEMORY = (lmdb.MemoryError, MemoryError)
cdef object is_finalizing = sys.is_finalizing
cdef dict modules = sys.modules
cdef dict LMDB_MODULES = {module.__name__: module for module in (lmdb, _envid)}
cdef set connected = set()


cdef int acquire(lock) except -1:
    """Wait for a lock, unless Python is exiting: the thread that holds it has stopped for good."""
    if not lock.acquire(False):
        if is_finalizing():
            raise Error("Python is exiting, and has stopped a thread that was using the store")
        lock.acquire()
    return 0


cdef int give_up_idle_maps() except -1:
    """Free address space, in all stores. Each opens LMDB again for its next commit."""
    for committer in list(connected):
        (<Committer>committer).give_up_map()
    return 0


@cython.final
cdef class Committer:
    def __cinit__(self, DataFile file):
        self._file = file
        self._lock = threading.RLock()
        self._pinned_for_commit = self._pinned_for_readers = NO_COMMIT
        self._ceiling = UINT64_MAX

    cdef int enter(self) except -1:
        """Take LMDB for this thread. A signal handler or `__del__` that comes meanwhile raises."""
        acquire(self._lock)
        if self._busy:
            self._lock.release()
            raise Error(f"{self._file.path} is in use by the code that this call has interrupted")
        self._busy = True
        return 0

    cdef int exit(self) except -1:
        self._busy = False
        self._lock.release()
        return 0

    cdef bint is_connected(self) noexcept:
        return self._table is not None and self._table.is_sound()

    cdef int connect(self, bint sync, bint create) except -1:
        """Open LMDB unless it is open. `create` says whether a missing lock file may be made."""
        if self.is_connected():
            return 0
        self.enter()
        try:
            if not self.is_connected():
                self._connect(0, sync, create)
                if create:
                    fill_reserve(self._table, self._file.found_size)
        except BaseException as error:
            raise failures.translate(self._file.path, error) from None
        finally:
            self.exit()
        return 0

    cdef bint _has_just_committed(self) noexcept:
        """Whether this is a run of small commits, in which two system calls can be left out.

        The commit itself still looks for a plain writer. A new `ulimit -f` is seen a few pages
        late at worst, since a commit that grows the file ends the run.
        """
        return monotonic() - self._last_time < RUN_GAP

    cdef int wait_for_plain_writer(self, timeout, double deadline) except -1:
        """Wait while a program that does not take our lock has an LMDB write transaction open."""
        if self._table is None or self._has_just_committed() or not self._table.may_have_writer():
            return 0
        while self.is_connected() and self._table.has_writer():
            if timeout is not None and monotonic() >= deadline:
                raise failures.timed_out(self._file.path, timeout)
            time.sleep(POLL)
            PyErr_CheckSignals()
        return 0

    cdef int _connect(self, size_t size, bint sync, bint create) except -1:
        """Open LMDB anew, with a map of at least `size` bytes."""
        cdef Committer other
        require_same_process(self._file)
        self._file.require_in_place()
        # py-lmdb refuses to open a data file or a lock file twice in one process. After a data file
        # was replaced, moved or linked, another store of ours may have one of them open.
        for other in list(connected):
            if other is not self and (
                other._file.identity == self._file.identity
                or other._file.folder_identity == self._file.folder_identity
            ):
                other._give_way(self._file)
        try:
            self._open(size, True, sync, create)
        except lmdb.MemoryError:
            self._open(size, False, sync, create)
        return 0

    cdef int _give_way(self, DataFile file) except -1:
        """Close LMDB, so that another store can open it for `file`."""
        self.enter()
        try:
            if self._pinned_for_readers != NO_COMMIT and self._file.identity == file.identity:
                raise Error(
                    f"{file.path} is also open as {self._file.path}; first end the transactions "
                    "and iterators there"
                )
            return self.disconnect()
        finally:
            self.exit()

    cdef int _open(self, size_t size, bint ample, bint sync, bint create) except -1:
        cdef DataFile file = self._file
        cdef LockTable table = LockTable.__new__(LockTable)
        cdef size_t map_size
        try:
            table.open(file, create)
            map_size = min(lmdb_map_size(file, size, ample), max(self._ceiling, file.page_size))
            require_same_process(file)
            self.disconnect()
            connected.add(self)
            first_descriptor = next_descriptor(file)
            try:
                self._env = open_lmdb(file, map_size, sync)
            except (lmdb.InvalidError, lmdb.VersionMismatchError, lmdb.LockError) as error:
                raise Error(
                    f"{file.path}: {folder.LOCK} is damaged, or is held by a program with another "
                    f"build of LMDB or with our process id; close the other programs ({error})"
                ) from None
            require_same_process(file)
            find_descriptors(file, table, first_descriptor)
            table.join(self._env)
            file.require_in_place()  # LMDB has opened it by name
        except BaseException:
            if self._table is None:
                self._table = table
                self.disconnect()
            table.close()
            raise
        self._table, self._map_size, self._sync = table, map_size, sync
        self._pin()
        return 0

    cdef int disconnect(self) except -1:
        cdef LockTable table = self._table
        env, self._env, self._table = self._env, None, None
        if table is not None:
            table.leave()
        if env is not None:
            env.close()
        if table is not None:
            table.close()
        connected.discard(self)
        return 0

    cdef int close(self) except -1:
        """Close LMDB, once no other thread uses it."""
        if self._file.is_inherited():
            if self._busy:
                # The thread that was using it does not exist in this child, and py-lmdb would wait
                # for it. So LMDB's memory and descriptors are left as they are.
                Py_INCREF(self._env)
                self._env = None
                let_lmdb_forget_open_files()
            return self.disconnect()
        acquire(self._lock)
        was_busy, self._busy = self._busy, True
        try:
            return self.disconnect()
        finally:
            self._busy = was_busy
            self._lock.release()

    cdef void renew_at_next_commit(self) noexcept:
        self._map_size = 0

    cdef int give_up_map(self) except -1:
        """Close LMDB if nothing needs it now."""
        if self._lock.acquire(False):
            try:
                if not self._busy and self._pinned_for_readers == NO_COMMIT:
                    self.close()
            finally:
                self._lock.release()
        return 0

    cdef void pin_for_readers(self, uint64_t commit) noexcept:
        """Keep `commit` and all later ones from any program that writes through LMDB."""
        self._pinned_for_readers = commit
        if self._table is not None:
            self._table.restore_size()
        self._pin()

    cdef void _pin(self) noexcept:
        if self._table is not None and not self._file.is_inherited():
            self._table.pin(min(self._pinned_for_commit, self._pinned_for_readers))

    cdef int commit(
        self, WriteSet changes, bint sync, uint64_t oldest, Purpose purpose, timeout
    ) except -1:
        """The caller holds the writers' lock. No page of the commit `oldest` or later is reused."""
        self.enter()
        try:
            self._pinned_for_commit = oldest
            self._write(changes, sync, purpose, timeout)
            if sync and META_NEEDS_FLUSH:
                flush_commit(self._file)
            has_grown = self._file.extend()
            if purpose != ORDINARY:
                self._give_back(False)
            elif not has_grown:
                self._last_time = monotonic()
            if self._pinned_for_readers == NO_COMMIT and (
                changes.size > LARGE_COMMIT or lacks_address_space(self._file)
            ):
                self.disconnect()
        except BaseException as error:
            self.renew_at_next_commit()  # LMDB refuses all work after some failures
            code = self._give_back(getattr(error, "code", 0) == EIO) if self._wrote else 0
            if code in DiskFullError._CODES:
                raise failures.disk_full(self._file.path, code) from None
            raise failures.translate(self._file.path, error) from None
        finally:
            self._pinned_for_commit, self._wrote = NO_COMMIT, False
            self._pin()
            self.exit()
        return 0

    cdef int _write(self, WriteSet changes, bint sync, Purpose purpose, timeout) except -1:
        """Apply the changes in LMDB and commit them, again with a larger map if need be."""
        cdef DataFile file = self._file
        cdef Commit base = changes.base.commit
        owner = changes.base.metas  # `base` points into this map
        if base.number & 1 != (base.page > base.other_page):  # commit N belongs in page N & 1
            raise CorruptionError(f"{file.path}: one of LMDB's meta pages is damaged")
        if base.number < self._last_number:  # other contents were copied over the file
            self.renew_at_next_commit()
        cdef Record last
        cdef bytes last_key = b""
        try:
            if not changes.gaps.chunks:
                last_key = changes.base.last_key()
            elif changes.seek_base(span_of(ABOVE_ALL_KEYS), -1, &last):
                last_key = bytes_of(last.key)
        except CorruptionError:  # A damaged last leaf stops only the writes that go there.
            last_key = ABOVE_ALL_KEYS
        cdef dict repairs = header_repairs(changes, last_key)
        cdef size_t used = changes.base.page_count * file.page_size, size = used + changes.size
        cdef uint64_t ceiling = self._ceiling if purpose == ORDINARY else UINT64_MAX
        if purpose == ORDINARY and not (changes.size < 8192 and self._has_just_committed()):
            ceiling = ceiling_for_commits()
        self._last_time = 0
        if changes.size > 4 * LARGE_COMMIT:
            changes.free_memory()  # for LMDB, which takes up to 512 MiB
        while True:
            txn = None
            try:
                self._prepare(size, ceiling, sync)
                require_same_process(file)
                if self._table.has_writer():
                    self.wait_for_plain_writer(timeout, monotonic() + (timeout or 0))
                    continue
                txn = self._begin(&base)
                if not self._wrote:
                    self._wrote, self._size_before = True, file.found_size
                for offset, header in repairs.items():
                    system.write_at(file.fd, header, offset)
                apply(changes, txn, last_key, file)
                if changes.size > LARGE_COMMIT:
                    file.require_in_place()
                require_same_process(file)
                if purpose == ORDINARY:
                    keep_reserve(file, self._table, &base, txn, changes.size, ceiling)
                else:
                    spend_reserve(file, self._table, &base, txn, purpose)
                txn.commit()
                self._table.mark_writing(False)
                self._last_number = base.number + 1
                return 0
            except BaseException as error:
                require_same_process(file)
                if txn is not None:
                    txn.abort()
                if self._table is not None:
                    self._table.mark_writing(False)
                if isinstance(error, lmdb.MapFullError) and self._map_size >= ceiling:
                    raise failures.disk_full(file.path, EFBIG) from None
                if isinstance(error, (lmdb.MapFullError, lmdb.MapResizedError)):
                    size = max(self._map_size, used)
                    size += max((size - used) // 2, <size_t>(1 if MAPS_END_WITH_FILE else 1 << 20))
                    self.renew_at_next_commit()
                elif isinstance(error, NO_MEMORY) and changes.base is not None:
                    changes.base = None  # give up the readers' map, so that LMDB's fits
                    file.unmap()
                    give_up_idle_maps()
                else:
                    raise

    cdef int _give_back(self, bint find_reason) except -1:
        """Free the space that no commit uses. If asked, return why a write was short.

        After a failed write of the meta page LMDB begins no transaction, so nothing is cut off.
        That is as it must be, since the disk may hold that meta page after all.
        """
        cdef int code = 0
        if self._file.is_inherited() or not self.is_connected() or self._table.has_writer():
            return 0
        self._table.mark_writing(True)
        try:
            with self._env.begin(None, None, True):
                try:
                    code = reason_for_short_write(self._file) if find_reason else 0
                finally:
                    give_back(self._file, self._table, self._size_before)
        except (lmdb.Error, OSError):
            pass  # the commit's own outcome is what the caller must learn
        finally:
            if self._table is not None:
                self._table.mark_writing(False)
        return code

    cdef int _prepare(self, size_t size, uint64_t ceiling, bint sync) except -1:
        """Have LMDB open on the files that are at the store's path, as this commit needs it."""
        if (
            self.is_connected()
            and self._map_size > 0
            and self._map_size >= min(size, ceiling)
            and self._sync == sync
            and self._ceiling == ceiling
        ):
            self._file.require_in_place()
        else:
            self._ceiling = ceiling
            self._connect(size, sync, True)
        if sync and not self._folder_is_durable:
            # Whoever put the file there may not have flushed its name.
            folder.flush_names(self._file.short_path)
            self._folder_is_durable = True
        cdef double now = rough_time()
        if now - self._swept > 0.25:
            self._table.sweep(self._env)
            self._swept = now
        self._pin()
        return 0

    cdef object _begin(self, const Commit* base):
        """A write transaction on `base`, whichever commit the lock file calls the newest.

        The lock file is wrong about that if it was set up for another data file.
        """
        cdef uint64_t number
        self._table.mark_writing(True)
        for attempt in range(2):
            require_same_process(self._file)
            txn = self._env.begin(None, None, True)
            number = txn.id() - 1
            if not is_newest(base):
                txn.abort()
                raise failures.changed_by_other_program(self._file.path)
            if number == base.number:
                return txn
            self._table.correct(number, base.number)
            txn.abort()
        raise Error(
            f"{self._file.path}: {folder.LOCK} does not belong to {folder.DATA}, so nothing was "
            f"written; delete {folder.LOCK} and try again"
        )


cdef object open_lmdb(DataFile file, size_t map_size, bint sync):
    cdef double deadline = monotonic() + CLOSING
    if is_finalizing():  # py-lmdb imports these for each open, and Python may have unlisted them
        modules.update(LMDB_MODULES)
    while True:
        try:
            return lmdb.open(
                os.fsencode(file.short_path),
                map_size,
                readonly=not file.writable,
                sync=sync,
                readahead=file.reads_ahead(),
                create=False,
                max_readers=SLOTS,
                max_spare_txns=0,
                lib_version=0,  # so that an environment variable cannot choose another format
            )
        except lmdb.Error as error:
            # Where LMDB's locks have names, the last process to close ends them before it unlocks
            # the lock file. One that opens in between does not find them.
            if system.errno_of_lmdb(getattr(error, "code", 0)) != ENOENT or monotonic() > deadline:
                raise
        file.require_in_place()
        time.sleep(POLL)


cdef int flush_commit(DataFile file) except -1:
    """The commit stands, and an error would say that it does not. So a failure is only logged."""
    try:
        system.flush(file.fd)
    except OSError as error:
        report_failure(f"{file.path}: the last commit may not outlast a power cut", error)
    return 0


cdef inline int require_same_process(DataFile file) except -1:
    """A signal handler may fork during a commit. Only the parent may go on with that commit."""
    if file._forks != forks:
        raise InvalidError(FORKED)
    return 0


cdef int let_lmdb_forget_open_files() except -1:
    """py-lmdb refuses to open a file twice. It tells files by keys, so give them all new ones."""
    keys_of, mark = _envid.env_keys, forks
    _envid.env_keys = lambda *place: tuple([(mark, key) for key in keys_of(*place)])
    return 0


cdef size_t lmdb_map_size(DataFile file, size_t wanted, bint ample) except 0:
    """The caller has the lock file locked, so no other process is choosing a size too."""
    cdef size_t size = os.fstat(file.fd).st_size
    if not MAPS_END_WITH_FILE:
        return map_size_for(max(wanted, size), ample)
    # LMDB will set the file to this length. It cannot shrink under other processes' maps.
    return size if wanted <= size else (wanted + wanted // 8 + 0xFFFF) >> 16 << 16


cdef bint lacks_address_space(DataFile file) noexcept:
    """Whether the readers' map and LMDB's together leave the program less than HEADROOM."""
    if file._map is None or file._map.may_be_kept:  # there is one map, or no limit
        return False
    return not has_address_space(HEADROOM)


cdef int next_descriptor(DataFile file) noexcept:
    """The number that the next file that LMDB opens will get, or -1."""
    cdef int fd = duplicate(file.folder_fd) if LMDB_HAS_DESCRIPTORS else -1
    if fd >= 0:
        close_descriptor(fd)
    return fd


cdef void find_descriptors(DataFile file, LockTable table, int first) noexcept:
    """Find LMDB's descriptors, and keep programs that this process starts from inheriting them.

    py-lmdb does not tell their numbers. LMDB has just opened them, so they lie between `first` and
    the next free one.
    """
    cdef FileStatus status
    cdef int fd
    for fd in range(max(first, 0), next_descriptor(file)):
        if file_status(fd, NULL, &status) < 0:
            continue
        if status.inode == file._inode and status.device == file._device:
            keep_from_programs(fd)
        elif status.inode == table._inode and status.device == table._device:
            table.lmdb_fd = fd


cdef int apply(WriteSet changes, txn, bytes last_key, DataFile file) except -1:
    """Delete first, so that each put beyond `last_key` is appended, which leaves its pages full."""
    cdef Item item
    cdef list chunk
    cdef Py_ssize_t deleted = 0
    if changes.gaps.chunks:
        cursor = txn.cursor()
        for chunk in changes.gaps.chunks:
            for item in chunk:
                cursor.set_range(item.key)
                while (key := cursor.key()) and (item.value is None or key < item.value):
                    require_same_process(file)
                    try:
                        cursor.delete()
                    except SystemError as error:  # how py-lmdb fails to read the next record
                        raise error.__cause__ or error from None
                    deleted += 1
                    if deleted % 1024 == 0:
                        PyErr_CheckSignals()
    put = txn.put
    for chunk in changes.puts.chunks:
        for item in chunk:
            value = changes.value_of(item)
            require_same_process(file)
            if compare(span_of(item.key), span_of(last_key)) <= 0:
                put(item.key, value)
            elif not put(item.key, value, True, True, True):
                raise CorruptionError("LMDB's pages are damaged: their records are out of order")
        PyErr_CheckSignals()
    return 0
