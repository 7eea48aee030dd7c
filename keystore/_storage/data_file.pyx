"""A store's data file as one process has it open: its descriptors, map and newest commit."""

from libc.errno cimport EACCES, EMFILE, ENFILE, ENOENT, ENOTDIR, EPERM, EROFS, errno
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.forks cimport close_private, forks, make_private, renew, reopen, replace
from keystore._storage.pages cimport (
    META_FLAGS, META_LAST_PAGE, META_NUMBER, META_PAGE_SIZE, META_SIZE, Commit, Map, Snapshot,
    is_newest, map_file, read_newest,
)
from keystore._storage.system.calls cimport (
    AT_FDCWD, F_SETLK, LOCK_EX, LOCK_NB, LOCK_SH, MAPS_END_WITH_FILE, OPEN_FILES_KEEP_NAMES,
    O_RDONLY, O_RDWR, FileStatus, close_descriptor, file_size, file_status,
    is_address_space_limited, is_on_overlay, lengthen, load_shared, lock_file, open_at, raise_errno,
    rough_time, set_file_size, status_by_name, stop_read_ahead, wait_for_lock,
)

import os
import sys
import time

from keystore._errors import CorruptionError, Error, InvalidError
from keystore._storage import failures, folder, system
from keystore._support.bounded import Bounded

AMPLE_ROOM = 1 << 30  # of map beyond the file's end. It costs address space, and no disk.

cdef bytes DATA = os.fsencode(folder.DATA)
cdef double LOOK_AGAIN = 0.01  # seconds between two calls of `_follow_overlay`


cdef size_t map_size_for(size_t size, bint ample) except 0:
    """A file's size plus room to grow: much if `ample` and address space has no limit."""
    cdef size_t room = min(size // 16, <size_t>64 << 20) + (256 << 10)
    if ample and not is_address_space_limited():
        room = max(size, <size_t>AMPLE_ROOM)
    return (size + room + 0xFFFF) >> 16 << 16


cdef tuple times_of(int fd):
    status = os.fstat(fd)
    return status.st_ctime_ns, status.st_mtime_ns


@cython.final
cdef class DataFile:
    def __cinit__(self):
        self.fd = self.folder_fd = -1
        self._forks, self._read_ahead = forks, True

    cdef int open(self, str path, bint writable, bint locks) except -1:
        """Open the file, and keep others from compacting it. `close` follows in any case."""
        self._folder = make_private(system.open_file(path), -1)
        self.folder_fd, self.locks = self._folder.fd, locks
        self.folder_identity = folder.identify(self.folder_fd)
        self.path, self.short_path = path, system.short_path(path, self.folder_fd)
        self._file_path = os.fsencode(folder.data_file(self.short_path))
        self._open_target_folder()
        self._lock_folders()
        self._data = make_private(system.open_file(DATA, folder=self.folder_fd), self.folder_fd)
        self.fd = self._data.fd
        if locks and is_on_overlay(self.fd):
            self._times = times_of(self.fd)
        if writable:
            self.adopt_writable(self._checked(open_at(self.folder_fd, DATA, O_RDWR, 0)))
        self.identity = folder.identify(self.fd)
        self._data.device, self._data.inode = self._device, self._inode = self.identity
        self.description_locks = system.description_lock_command(self.fd) if locks else 0
        self.cache = Bounded()
        return self._read_head()

    cdef int _open_target_folder(self) except -1:
        """A data file that is a symbolic link is compacted through the folder that it leads to."""
        self._is_link = self.locks and os.path.islink(self._file_path)
        if self._is_link:
            try:
                fd = system.open_file(os.path.dirname(os.path.realpath(self._file_path)))
            except (PermissionError, FileNotFoundError):
                return 0
            self._target_folder = make_private(fd, -1)
        return 0

    cdef int _lock_folders(self) except -1:
        if self.locks and not self._folder.is_shared:
            wait_for_lock(self._folder.fd, LOCK_SH)
        if self._target_folder != NULL and not self._target_folder.is_shared:
            wait_for_lock(self._target_folder.fd, LOCK_SH)
        return 0

    cdef int open_for_writing(self) except -1:
        """A descriptor for `adopt_writable`."""
        self.require_in_place()
        return self._checked(reopen(self._data, O_RDWR))

    cdef int _checked(self, int writable_fd) except -1:
        if writable_fd < 0 and errno in (EACCES, EPERM, EROFS):
            raise failures.no_permission(self.path)
        return raise_errno() if writable_fd < 0 else writable_fd

    cdef int adopt_writable(self, int fd) except -1:
        """Put `fd` in place of the read-only descriptor, whose locks end."""
        if replace(self._data, fd) < 0:
            raise_errno()
        self.writable = True
        if self._times is not None and self._follow_overlay():
            time.sleep(3 * LOOK_AGAIN)  # so that every reader follows before the first commit
        self._times = None
        return 0

    cdef int _follow_overlay(self) except -1:
        """Map the file anew if its overlay may have copied it, and return whether that was done.

        An overlay file system, as in a container, copies a file to its upper layer when it is first
        opened for writing. A map from before that would never show a commit. The copy has a new
        change time, and once the contents have changed too, it has certainly been made.
        """
        now, before, times = rough_time(), self._times, times_of(self.fd)
        if times != before:
            if self._metas is not None:
                metas = self._map_anew(2 * self.page_size)
                if self.fd < 0:
                    raise InvalidError("the store is closed")
                self._metas = metas
                self.unmap()
            self._times = times if times[1] == before[1] else None
        self._next_look = now + LOOK_AGAIN
        return times != before

    cdef void stop_reading_ahead(self) noexcept:
        self._read_ahead = False
        if self._map is not None:
            stop_read_ahead(self._map.data, self._map.size)

    cdef void take_over(self, DataFile inherited) noexcept:
        """In a forked child, take the descriptors and maps of the object that the parent made."""
        self.path, self.short_path = inherited.path, inherited.short_path
        self._file_path, self.page_size = inherited._file_path, inherited.page_size
        self.identity, self.folder_identity = inherited.identity, inherited.folder_identity
        self._device, self._inode, self._size = inherited._device, inherited._inode, inherited._size
        self.writable, self.locks = inherited.writable, inherited.locks
        self.description_locks, self._times = inherited.description_locks, inherited._times
        self._read_ahead, self._metas = inherited._read_ahead, inherited._metas
        self.fd, self.folder_fd, self._map = inherited.fd, inherited.folder_fd, inherited._map
        self._data, self._folder = inherited._data, inherited._folder
        self._target_folder = inherited._target_folder
        inherited._data = inherited._folder = inherited._target_folder = NULL
        inherited.fd = inherited.folder_fd = -1

    cdef bint resume_in_child(self) except -1:
        """Take the locks of an open store. Return False if it must be opened by its path."""
        if self._metas is None:  # another thread was opening it
            return False
        renew(self._data)
        renew(self._folder)
        if self._target_folder != NULL:
            renew(self._target_folder)
            if self._target_folder.fd < 0:
                return False
        if self._data.fd < 0 or self._folder.fd < 0:
            return False
        if self.description_locks:
            # On the parent's description, only the older kind of lock would be this process's own.
            command = system.description_lock_command(self.fd)
            self.description_locks = F_SETLK if self._data.is_shared else command
        self._lock_folders()
        self.cache = Bounded()
        return not folder.is_retired(self.fd)

    cdef bint is_shared(self) noexcept:
        """Whether this is a forked child that may read the file, but not open it."""
        return self._data != NULL and self._data.is_shared

    cdef int _read_head(self) except -1:
        name = folder.data_file(self.path)
        cdef bytes head = system.read_at(self.fd, META_SIZE, 0)
        truncated = CorruptionError(f"{name} is truncated: its header is incomplete")
        if len(head) >= 64 and folder.LMDB_MAGIC not in head[:64]:
            raise CorruptionError(f"{name} is not an LMDB file, or its start is damaged")
        if len(head) < META_SIZE:
            raise truncated
        if head[16:20] != folder.LMDB_MAGIC:  # LMDB 1.0, or a machine of 32 bits
            raise folder.not_a_store(self.path)
        cdef const uint8_t* meta = head
        self.page_size = (<const uint32_t*>(meta + META_PAGE_SIZE))[0]
        if not 512 <= self.page_size <= 65536 or self.page_size & (self.page_size - 1):
            raise CorruptionError(f"{name}: its first page is damaged")
        if os.fstat(self.fd).st_size < 2 * self.page_size:
            raise truncated
        signature = folder.LMDB_MAGIC + (1).to_bytes(4, sys.byteorder)
        if head[16:24] != signature or system.read_at(self.fd, 8, self.page_size + 16) != signature:
            raise CorruptionError(f"{name}: one of its first two pages is damaged")
        self._metas = self._map_anew(2 * self.page_size)
        cdef Commit commit
        self.read_commit(&commit)
        if (<const uint16_t*>(commit.page + META_FLAGS))[0]:  # another order of keys, or duplicates
            raise folder.not_a_store(self.path)
        self._covers_file()
        return 0

    cdef int open_again(self, int mode) except -2:
        """A descriptor with locks of its own, or -1 if the file cannot be opened any more."""
        if self._data == NULL or self._data.is_shared:
            return -1
        cdef int fd = reopen(self._data, mode)
        if fd < 0 and errno in (EMFILE, ENFILE):
            raise_errno()
        return fd

    cdef bint reads_ahead(self) except -1:
        return self._read_ahead and system.fits_in_memory(self._size)

    cdef Map _map_anew(self, size_t size):
        # A map keeps alive the locks of the descriptor that it was made from, also in a forked
        # child. So it gets a descriptor that never has any.
        cdef bint read_ahead = self.reads_ahead()
        cdef int fd = self.open_again(O_RDONLY)
        try:
            return map_file(self.fd if fd < 0 else fd, size, read_ahead)
        finally:
            if fd >= 0:
                close_descriptor(fd)

    cdef void read_commit(self, Commit* out) noexcept:
        read_newest(self._metas, self.page_size, out)

    cdef Snapshot newest(self):
        """The newest commit. Calls return the same object until there is a newer one."""
        cdef Snapshot snapshot
        if self._times is not None and self.fd >= 0 and rough_time() > self._next_look:
            self._follow_overlay()
        while self._snapshot is None or not is_newest(&self._snapshot.commit):
            snapshot = Snapshot.__new__(Snapshot)
            snapshot.memo, snapshot.path, snapshot.page_size = {}, self.path, self.page_size
            if self.fd < 0:
                raise InvalidError("the store is closed")
            snapshot.metas = self._metas
            self.read_commit(&snapshot.commit)
            if snapshot.commit.last_page >= self._mapped_pages() and not self._covers_file():
                self._map_file()
                continue
            snapshot.map, snapshot.page_count = self._map, self._mapped_pages()
            if snapshot.commit.last_page < snapshot.page_count:
                snapshot.page_count = snapshot.commit.last_page + 1
            if snapshot.commit.number < self._last_number:  # another file was copied over this one
                self._last_number = 0
                self.cache = Bounded()
                continue
            self._last_number = snapshot.commit.number
            self._snapshot = snapshot
        return self._snapshot

    cdef uint64_t _mapped_pages(self) noexcept:
        """How many pages can be read without touching memory beyond the file's end."""
        return 0 if self._map is None else min(self._size, self._map.size) // self.page_size

    cdef bint _covers_file(self) except -1:
        """Learn the file's size, and return whether all of it is mapped."""
        cdef Commit commit
        self.read_commit(&commit)
        cdef long long size = file_size(self.fd)
        if size < 0:
            raise_errno()
        # What lies beyond the newest commit may be cut off again, if its commit fails.
        self._size = size
        if commit.last_page < self._size // self.page_size:
            self._size = (commit.last_page + 1) * self.page_size
        return self._map is not None and self._size <= self._map.size

    cdef int _map_file(self) except -1:
        """Older snapshots keep the older map alive. Other threads may run meanwhile."""
        cdef Map larger
        self.unmap()
        try:
            try:
                larger = self._map_anew(map_size_for(self._size, True))
            except OSError:
                larger = self._map_anew(map_size_for(self._size, False))
        except OSError as error:
            if self.fd >= 0:
                raise failures.translate(self.path, error) from None
        if self.fd >= 0:
            larger.may_be_kept = not (is_address_space_limited() or OPEN_FILES_KEEP_NAMES)
            self._map = larger
        return 0

    cdef Cursor peek(self):
        """As `Handle.peek`."""
        if self._forks != forks or (self._times is not None and rough_time() > self._next_look):
            return None
        if self._peeker is not None and is_newest(&self._peeker._snapshot.commit):
            return self._peeker
        cdef Commit commit
        self.read_commit(&commit)
        if commit.last_page >= self._mapped_pages():
            return None  # mapping it would take system calls
        cdef Cursor cursor = Cursor.__new__(Cursor)
        cursor.read_from(self.newest())
        cursor._peeks = True
        if self.fd >= 0:
            self._peeker = cursor
        return cursor

    cdef bint is_in_place(self) noexcept:
        cdef FileStatus status
        if (
            status_by_name(AT_FDCWD, self._file_path, -1 if self._is_link else self.fd, &status) < 0
            or status.inode != self._inode
            or status.device != self._device
        ):
            return False
        self.found_size = status.size
        return status.size >= self._size

    cdef int require_in_place(self) except -1:
        """Raise unless this is the file that an `open` of the store's path would find."""
        if self.is_in_place() and (
            self.short_path is self.path or folder.is_at(self.path, self.folder_identity)
        ):
            return 0
        folder.require_in_place(self.path, self.folder_identity)
        name = folder.data_file(self.path)
        cdef FileStatus status
        if file_status(self.folder_fd, DATA, &status) < 0:
            if errno not in (ENOENT, ENOTDIR):
                raise_errno()
            raise Error(f"{name} was deleted while the store was open, so nothing was written")
        if status.inode == self._inode and status.device == self._device:
            raise CorruptionError(f"{name} was truncated while the store was open")
        raise Error(
            f"{name} was replaced while the store was open, so nothing was written; "
            "open the store again to use the new file"
        )

    cdef bint extend(self) noexcept:
        """Make the file as long as its newest commit says, so that it does not look truncated.

        LMDB does not write free pages at the file's end. If this fails the commit stands, and the
        next open has to walk the pages to see that none is missing. Return whether the file grew.
        """
        cdef Commit commit
        self.read_commit(&commit)
        cdef uint64_t used = (commit.last_page + 1) * self.page_size
        if used <= self._size:
            return False
        if lengthen(self.fd, used) == 0:
            self._size = used
        return True

    cdef void trim(self) noexcept:
        """As a writer closes: if nobody else has the store open, cut off the room of LMDB's map."""
        if not (MAPS_END_WITH_FILE and self._metas is not None):
            return
        if lock_file(self.folder_fd, LOCK_EX | LOCK_NB) or lock_file(self.fd, LOCK_EX | LOCK_NB):
            return
        try:
            if folder.has_lmdb_users(self.short_path):
                return
        except OSError:
            return
        cdef Commit commit
        self.read_commit(&commit)
        if load_shared(commit.other_page + META_NUMBER) + 1 != commit.number:
            return  # a meta page is damaged, so we cannot tell which pages are in use
        cdef uint64_t last = max(commit.last_page, load_shared(commit.other_page + META_LAST_PAGE))
        self._drop_maps()
        if last < <uint64_t>max(file_size(self.fd), 0) // self.page_size:
            set_file_size(self.fd, (last + 1) * self.page_size)

    cdef bint is_inherited(self) noexcept:
        """Whether this is a forked child, and the object stands for what its parent holds."""
        return self._forks != forks

    cdef void unmap(self) noexcept:
        """The map goes once no transaction reads it. `newest` makes another."""
        cdef Cursor peeker = self._peeker
        # Freeing these may run Python code, so the locals keep them until the fields are cleared.
        cdef Snapshot snapshot = self._snapshot
        self._peeker = self._snapshot = self._map = None

    cdef void close(self) noexcept:
        close_private(self._folder)
        close_private(self._target_folder)
        self._folder = self._target_folder = NULL
        self.folder_fd = -1
        self.close_data()

    cdef void close_data(self) noexcept:
        """Close all but the folder, whose lock stays."""
        close_private(self._data)
        self._data, self.fd = NULL, -1
        self._drop_maps()

    cdef void _drop_maps(self) noexcept:
        if self._peeker is not None:
            peeker, self._peeker = self._peeker, None
            peeker.close("the store is closed")
        self.unmap()
        self._metas = self.cache = None
