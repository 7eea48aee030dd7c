"""LMDB's lock file, in which a process keeps one reader slot to pin any commit that it chooses.

LMDB reuses the pages of old commits unless a slot names them, and its own calls can name only the
newest. So we let LMDB claim a slot, find it in our own map of the file, and write to it. The layout
is checked against what LMDB says before anything is written.

LMDB shows that a process is alive by two record locks on this file: on byte 0, and on the byte at
its process id. Such locks end when the process closes any descriptor of the file, and two
containers can have the same process id. So where the system has locks of an open file description,
we take those instead, and put a random number in place of the process id.
"""

from libc.errno cimport EACCES, EAGAIN, EDQUOT, ENOSPC, errno
from libc.stdint cimport uint64_t
from posix.fcntl cimport O_APPEND, O_CLOEXEC, O_CREAT, O_EXCL, O_RDWR
from posix.mman cimport MAP_FAILED, MAP_SHARED, PROT_READ, PROT_WRITE, mmap, munmap
from posix.unistd cimport close, ftruncate, getpid, pread

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.system cimport (
    F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK, LOCK_EX, LOCK_UN, FileStatus, allocate_beyond_end,
    file_status, flock, load_shared, lock_byte, lock_on_byte, openat, raise_errno, store_shared,
    wait_for_flock,
)

import os

from keystore._errors import Error
from keystore._storage import folder, permissions, portable

SLOTS = 1022

cdef size_t FILE_SIZE = sizeof(Table) + SLOTS * sizeof(Slot)
cdef bytes LOCK = os.fsencode(folder.LOCK)
cdef unsigned MAGIC = 0xBEEFC0DE
cdef uint64_t BLOCK = 4096


@cython.final
cdef class LockTable:
    """In order: `open`, open LMDB, `join`, then `leave`, close LMDB, `close`."""

    def __cinit__(self):
        self._fd = self.lmdb_fd = -1
        self.can_reserve = portable.CAN_ALLOCATE

    cdef int open(self, DataFile file, bint create) except -1:
        cdef FileStatus status
        self._file = file
        while True:
            self._open_file(create)
            if self._find(&status):  # or else it was replaced while we waited
                if not (create and self._is_damaged_in_use()):
                    return 0
                os.remove(LOCK, dir_fd=file.folder_fd)
            self.close()

    cdef bint _is_damaged_in_use(self) noexcept:
        """LMDB sets the table up anew only if no process has it open. Else it takes a new file."""
        cdef unsigned magic = MAGIC
        if lock_on_byte(self._fd, 0) != F_RDLCK:  # nobody has it open, or one is setting it up
            return False
        return pread(self._fd, &magic, sizeof(magic), 0) >= 0 and magic != MAGIC

    cdef int _open_file(self, bint create) except -1:
        cdef DataFile file = self._file
        cdef int flags = O_RDWR | O_APPEND
        if create:
            status = os.fstat(file.fd)
            try:
                mode = status.st_mode & 0o666 | 0o600
                self._fd = os.open(LOCK, flags | O_CREAT | O_EXCL, mode, dir_fd=file.folder_fd)
            except FileExistsError:
                pass
            else:
                permissions.share(file.fd, self._fd)
        if self._fd < 0:
            self._fd = os.open(LOCK, flags, dir_fd=file.folder_fd)
        self._device, self._inode = folder.identify(self._fd)
        if portable.LOCK_KINDS_ARE_APART:
            # Only one process may open at a time. The first one resets the table, and until `join`
            # has ended each locks the byte at its process id, which two containers may share.
            wait_for_flock(self._fd, LOCK_EX)
        # LMDB would leave the file sparse, and writing to its map on a full disk kills the process.
        portable.allocate(self._fd, FILE_SIZE)
        return 0

    cdef int join(self, env) except -1:
        """Map the file, which `env` has open, and take a slot in it."""
        self._size = os.fstat(self._fd).st_size
        cdef void* table = mmap(NULL, self._size, PROT_READ | PROT_WRITE, MAP_SHARED, self._fd, 0)
        if table == MAP_FAILED:
            raise_errno()
        self._table = <Table*>table
        self.restore_size()  # which measures the reserve
        env.reader_check()
        self._claim_slot(env)
        if self._file.description_locks:
            self._hold_by_description()
        flock(self._fd, LOCK_UN)
        if self._file.description_locks:
            close(self._fd)  # the map keeps the description open, and with it our locks
            self._fd = -1
        return 0

    cdef int _claim_slot(self, env) except -1:
        cdef Slot* slots = self._table.slots
        cdef size_t i, count = (self._size - sizeof(Table)) // sizeof(Slot)
        self._pid = getpid()
        # LMDB has locked the byte at our id, so a slot that bears it was left by a dead process.
        left_behind = [i for i in range(count) if slots[i].pid == self._pid]
        self._slot_holder = env.begin()
        cdef uint64_t number = self._slot_holder.id()
        for i in range(min(count, <size_t>self._table.slots_used)):
            if slots[i].pid == self._pid and slots[i].commit == number and i not in left_behind:
                self._slot = &slots[i]
        if self._slot == NULL or self._table.magic != MAGIC:
            self._slot = NULL
            raise Error(
                f"{self._file.path}: {folder.LOCK} was replaced just now, or this build of LMDB "
                "lays it out in an unknown way"
            )
        for i in left_behind:
            if slots[i].pid == self._pid:
                slots[i].pid = 0
        self.pin(NO_COMMIT)
        return 0

    cdef int _hold_by_description(self) except -1:
        """Replace LMDB's two record locks by ones that outlast other descriptors of the file."""
        cdef int alias, command = self._file.description_locks
        if lock_byte(self._fd, command, F_RDLCK, 0) < 0:
            raise_errno()
        while True:
            alias = 1 << 30 | int.from_bytes(os.urandom(4), "little") >> 2  # above any process id
            if lock_byte(self._fd, command, F_WRLCK, alias) == 0:
                break
            if errno not in (EAGAIN, EACCES):
                raise_errno()
        self._slot.pid = alias
        lock_byte(self._fd, F_SETLK, F_UNLCK, self._pid)
        self._pid = alias
        return 0

    cdef bint _find(self, FileStatus* status) noexcept:
        """Whether the file is still in its folder. If so, measure the reserve too."""
        if (
            file_status(self._file.folder_fd, LOCK, status) < 0
            or status.inode != self._inode
            or status.device != self._device
        ):
            return False
        self.reserve = (max(status.allocated, status.size) - status.size) // BLOCK * BLOCK
        return True

    cdef bint restore_size(self) noexcept:
        """Undo a truncation, after which touching the map would kill the process.

        Return whether the file is still in its folder, and had its size.
        """
        cdef FileStatus status
        if not self._find(&status):
            return False
        if status.size >= self._size:
            return True
        cdef int fd = openat(self._file.folder_fd, LOCK, O_RDWR | O_CLOEXEC)
        if fd >= 0:
            if ftruncate(fd, self._size) < 0:
                self._slot = NULL
            close(fd)
        return False

    cdef void set_reserve(self, uint64_t size) noexcept:
        """Make the reserve `size` bytes, or as many as the disk has."""
        cdef FileStatus status
        if not self._find(&status):
            return
        cdef int fd = self._fd
        if fd < 0:
            fd = openat(self._file.folder_fd, LOCK, O_RDWR | O_CLOEXEC)
        if fd < 0:
            return
        if size < self.reserve and ftruncate(fd, status.size) == 0:
            self.reserve = 0
        cdef uint64_t before = self.reserve, held = self.reserve, step = size
        while self.can_reserve and held < size and step >= BLOCK:
            step = (min(step, size - held) + BLOCK - 1) // BLOCK * BLOCK
            if allocate_beyond_end(fd, 0, status.size + held + step) == 0:
                held += step
            elif errno in (ENOSPC, EDQUOT):
                step = step // 2 // BLOCK * BLOCK
            else:
                self.can_reserve = False
        if self._find(&status) and held > before + BLOCK and self.reserve == before:
            self.can_reserve = False  # this file system accepts the call, and allocates nothing
        if fd != self._fd:
            close(fd)

    cdef bint is_sound(self) noexcept:
        """Whether this is the file that the next opener would find, and the slot is still ours."""
        if self._slot == NULL or not self.restore_size():
            return False
        # Plain record locks are lost if the program has read the file since, so take them again.
        if self._fd >= 0 and (
            lock_byte(self._fd, F_SETLK, F_RDLCK, 0) < 0
            or lock_byte(self._fd, F_SETLK, F_WRLCK, self._pid) < 0
        ):
            return False
        cdef Slot* end = self._table.slots + self._table.slots_used
        return self._slot.pid == self._pid and self._slot < end

    cdef bint has_writer(self) noexcept:
        """Whether a program has an LMDB write transaction open. `is_sound` must have just held."""
        return is_held(&self._table.writers_mutex)

    cdef bint may_have_writer(self) noexcept:
        """As `has_writer`, but it does not touch the map, and so needs no check of the file."""
        cdef Mutex mutex
        cdef size_t offset = <char*>&self._table.writers_mutex - <char*>self._table
        cdef Py_ssize_t size = pread(self.lmdb_fd, &mutex, sizeof(mutex), offset)
        return size != sizeof(mutex) or is_held(&mutex)

    cdef void pin(self, uint64_t commit) noexcept:
        if self._slot != NULL and self._slot.pid == self._pid:
            store_shared(&self._slot.commit, commit)

    cdef bint correct(self, uint64_t wrong, uint64_t right) noexcept:
        """Set the number of the newest commit, as LMDB does when it finds that a writer has died.

        The caller has an LMDB write transaction open, which has shown the number to be `wrong`.
        """
        if load_shared(&self._table.newest) != wrong:
            return False
        store_shared(&self._table.newest, right)
        return True

    cdef void leave(self) noexcept:
        """Free the slot. In a forked child it is the parent's, and py-lmdb only forgets it."""
        self.restore_size()  # LMDB writes to the file as it closes
        self._slot = NULL
        self._slot_holder = None

    cdef void close(self) noexcept:
        if self._table != NULL:
            munmap(self._table, self._size)
            self._table = NULL
        if self._fd >= 0:
            if not self._file.is_inherited():
                flock(self._fd, LOCK_UN)
            close(self._fd)
            self._fd = -1
