"""A store's data file as one process has it open: its descriptors, map and newest commit."""

from libc.errno cimport EACCES, ENOENT, ENOTDIR, EPERM, EROFS, errno
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from posix.fcntl cimport O_CLOEXEC, O_RDONLY, O_RDWR
from posix.resource cimport RLIM_INFINITY, RLIMIT_AS, getrlimit, rlimit
from posix.unistd cimport close, lseek

cimport cython

from keystore._storage.cursor cimport Cursor
from keystore._storage.pages cimport (
    META_FLAGS, META_PAGE_SIZE, META_SIZE, Commit, Map, Snapshot, is_newest, map_file, read_newest,
)
from keystore._storage.system cimport (
    AT_FDCWD, LOCK_SH, LOCK_UN, FileStatus, file_status, flock, lengthen, openat, raise_errno,
    wait_for_flock,
)

import os
import sys

from keystore._errors import CorruptionError, Error, InvalidError
from keystore._storage import failures, folder, portable
from keystore._support.bounded import Bounded

cdef extern from "<fcntl.h>":
    enum: SEEK_END

cdef extern from "<pthread.h>":
    int pthread_atfork(void* before, void* in_parent, void (*in_child)() noexcept)

AMPLE_ROOM = 1 << 30  # of map beyond the file's end. It costs address space, and no disk.

cdef bytes DATA = os.fsencode(folder.DATA)
cdef unsigned long forks = 0


cdef void count_fork() noexcept:
    global forks
    forks += 1


# A forked child drops the transactions of other threads before Python's fork hooks run, and must
# know by then that their locks are its parent's. So this is a hook of the C library.
pthread_atfork(NULL, NULL, count_fork)


cdef bint is_address_space_limited() noexcept:
    cdef rlimit limit
    return getrlimit(RLIMIT_AS, &limit) == 0 and limit.rlim_cur != RLIM_INFINITY


cdef size_t map_size_for(size_t size, bint ample) except 0:
    """A file's size plus room to grow: much if `ample` and address space has no limit."""
    cdef size_t room = min(size // 16, <size_t>64 << 20) + (256 << 10)
    if ample and not is_address_space_limited():
        room = max(size, <size_t>AMPLE_ROOM)
    return (size + room + 0xFFFF) >> 16 << 16


@cython.final
cdef class DataFile:
    def __cinit__(self):
        self.fd = self.folder_fd = -1
        self._forks = forks

    cdef int open(self, str path) except -1:
        """Open the file, and keep others from compacting it. `close` follows in any case."""
        self.folder_fd = os.open(path, O_RDONLY)
        wait_for_flock(self.folder_fd, LOCK_SH)
        self.folder_identity = folder.identify(self.folder_fd)
        self.path, self.short_path = path, portable.short_path(path, self.folder_fd)
        self._file_path = os.fsencode(folder.data_file(self.short_path))
        # Even a reader opens it for writing if it may. On an overlay file system, the first such
        # open moves the file to another layer, and a map made before would never show a commit.
        self.fd = openat(self.folder_fd, DATA, O_RDWR | O_CLOEXEC)
        self.writable = self.fd >= 0
        if self.fd < 0 and errno in (EACCES, EPERM, EROFS):
            self.fd = openat(self.folder_fd, DATA, O_RDONLY | O_CLOEXEC)
        if self.fd < 0:
            raise_errno()
        self.identity = folder.identify(self.fd)
        self._device, self._inode = self.identity
        self.description_locks = portable.description_lock_command(self.fd)
        self.cache = Bounded()
        return self._read_head()

    cdef int _read_head(self) except -1:
        name = folder.data_file(self.path)
        cdef bytes head = os.pread(self.fd, META_SIZE, 0)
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
        if head[16:24] != signature or os.pread(self.fd, 8, self.page_size + 16) != signature:
            raise CorruptionError(f"{name}: one of its first two pages is damaged")
        self._metas = self._map_anew(2 * self.page_size)
        cdef Commit commit
        self.read_commit(&commit)
        if (<const uint16_t*>(commit.page + META_FLAGS))[0]:  # another order of keys, or duplicates
            raise folder.not_a_store(self.path)
        self._covers_file()
        return 0

    cdef int open_again(self) except -2:
        """A descriptor with locks of its own, or -1 if the file is no longer in its folder."""
        cdef int fd = openat(self.folder_fd, DATA, O_RDONLY | O_CLOEXEC)
        if fd < 0:
            return -1 if errno in (ENOENT, EACCES) else raise_errno()
        try:
            if folder.identify(fd) == self.identity:
                return fd
        except BaseException:
            close(fd)
            raise
        close(fd)
        return -1

    cdef Map _map_anew(self, size_t size):
        # A map keeps alive the locks of the descriptor that it was made from, also in a forked
        # child. So it gets a descriptor that never has any.
        cdef bint read_ahead = portable.fits_in_memory(self._size)
        cdef int fd = self.open_again()
        try:
            return map_file(self.fd if fd < 0 else fd, size, read_ahead)
        finally:
            if fd >= 0:
                close(fd)

    cdef void read_commit(self, Commit* out) noexcept:
        read_newest(self._metas, self.page_size, out)

    cdef Snapshot newest(self):
        """The newest commit. Calls return the same object until there is a newer one."""
        cdef Snapshot snapshot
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
        cdef long long size = lseek(self.fd, 0, SEEK_END)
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
            larger.may_be_kept = not is_address_space_limited()
            self._map = larger
        return 0

    cdef Cursor peek(self):
        """As `Handle.peek`."""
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
            file_status(AT_FDCWD, self._file_path, &status) < 0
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

    cdef void extend(self) noexcept:
        """Make the file as long as its newest commit says, so that it does not look truncated.

        LMDB does not write free pages at the file's end. If this fails the commit stands, and the
        next open has to walk the pages to see that none is missing.
        """
        cdef Commit commit
        self.read_commit(&commit)
        cdef uint64_t used = (commit.last_page + 1) * self.page_size
        if used > self._size and lengthen(self.fd, used) == 0:
            self._size = used

    cdef bint is_inherited(self) noexcept:
        """Whether this is a forked child, in which each lock on the descriptors is the parent's."""
        return self._forks != forks

    cdef void unmap(self) noexcept:
        """The map goes once no transaction reads it. `newest` makes another."""
        cdef Cursor peeker = self._peeker
        # Freeing these may run Python code, so the locals keep them until the fields are cleared.
        cdef Snapshot snapshot = self._snapshot
        self._peeker = self._snapshot = self._map = None

    cdef void close(self) noexcept:
        if self.folder_fd >= 0:
            if not self.is_inherited():
                flock(self.folder_fd, LOCK_UN)  # a child may not have closed its copy yet
            close(self.folder_fd)
        if self.fd >= 0:
            close(self.fd)
        self.fd = self.folder_fd = -1
        if self._peeker is not None:
            peeker, self._peeker = self._peeker, None
            peeker.close("the store is closed")
        self.unmap()
        self._metas = self.cache = None
