"""LMDB's lock file, in which a process keeps one reader slot to pin any commit that it chooses.

LMDB reuses the pages of old commits unless a slot names them, and its own calls can name only the
newest. So we let LMDB claim a slot, find it in our own map of the file, and write to it. The layout
is checked against what LMDB says before anything is written.

LMDB shows that a process is alive by two record locks on this file: on byte 0, and on the byte at
its process id. Such locks end when the process closes any descriptor of the file, and two
containers can have the same process id. So where the system has locks of an open file description,
we take those instead, and put a random number in place of the process id.
"""

from libc.errno cimport EACCES, EAGAIN, ENOSPC, errno
from libc.stdint cimport uint32_t, uint64_t

cimport cython

from keystore._storage.data_file cimport DataFile
from keystore._storage.named_locks cimport NamedHead, WritersLock, free_readers_lock
from keystore._storage.system.calls cimport (
    EDQUOT, F_RDLCK, F_SETLK, F_UNLCK, F_WRLCK, LMDB_LOCKS_PIDS, LOCK_EX, LOCK_UN, O_APPEND,
    O_CREAT, O_EXCL, O_RDWR, RAN_FIRST_RELEASE, FileStatus, allocate_beyond_end, close_descriptor,
    is_byte_taken, load_shared, lock_byte, lock_file, map_memory, open_at, process_id, raise_errno,
    read_into, set_file_size, status_by_name, store_shared, unmap_memory, wait_for_lock,
)

import os

from keystore._errors import Error
from keystore._storage import folder, system

SLOTS = 1022

cdef size_t FILE_SIZE = HEAD_SIZE_AT_MOST + SLOTS * sizeof(Slot)
cdef bytes LOCK = os.fsencode(folder.LOCK)
cdef unsigned MAGIC = 0xBEEFC0DE
cdef uint32_t STAMP = 0x6B657973  # in place of the thread's id, in a slot that keystore has taken
cdef uint64_t BLOCK = 4096


cdef inline bint is_stamped(const Slot* slot) noexcept:
    return slot.thread[0] == STAMP and slot.thread[1] == STAMP


@cython.final
cdef class LockTable:
    """In order: `open`, open LMDB, `join`, then `leave`, close LMDB, `close`."""

    def __cinit__(self):
        self._fd = self.lmdb_fd = -1
        self.can_reserve = system.CAN_ALLOCATE

    cdef int open(self, DataFile file, bint create) except -1:
        cdef FileStatus status
        self._file = file
        while True:
            self._open_file(create)
            if self._find(&status):  # or else it was replaced while we waited
                if not (create and self._is_damaged_in_use()):
                    return 0
                system.remove(folder.LOCK, file.folder_fd)
            self.close()

    cdef bint _is_damaged_in_use(self) noexcept:
        """LMDB sets the table up anew only if no process has it open. Else it takes a new file."""
        cdef unsigned magic = MAGIC
        if not is_byte_taken(self._fd, F_WRLCK, 0) or is_byte_taken(self._fd, F_RDLCK, 0):
            return False  # nobody has it open, or one is setting it up
        return read_into(self._fd, &magic, sizeof(magic), 0) >= 0 and magic != MAGIC

    cdef int _open_file(self, bint create) except -1:
        cdef DataFile file = self._file
        cdef int flags = O_RDWR | O_APPEND
        if create:
            status = os.fstat(file.fd)
            try:
                mode = status.st_mode & 0o666 | 0o600
                self._fd = system.open_file(LOCK, flags | O_CREAT | O_EXCL, mode, file.folder_fd)
            except FileExistsError:
                pass
            else:
                system.permissions.share(file.fd, self._fd)
        if self._fd < 0:
            self._fd = system.open_file(LOCK, flags, folder=file.folder_fd)
        self._device, self._inode = folder.identify(self._fd)
        if system.LOCK_KINDS_ARE_APART:
            # Only one process may open at a time. The first one resets the table, and until `join`
            # has ended each locks the byte at its process id, which two containers may share.
            wait_for_lock(self._fd, LOCK_EX)
        # LMDB would leave the file sparse, and writing to its map on a full disk kills the process.
        system.allocate(self._fd, FILE_SIZE)
        cdef NamedHead head
        if is_byte_taken(self._fd, F_WRLCK, 0):  # or else LMDB makes its locks anew
            if read_into(self._fd, &head, sizeof(head), 0) == sizeof(head):
                free_readers_lock(&head)
        return 0

    cdef int join(self, env) except -1:
        """Map the file, which `env` has open, and take a slot in it."""
        self._size = os.fstat(self._fd).st_size
        self._map = <char*>map_memory(self._fd, &self._size, True)
        if self._map == NULL:
            raise_errno()
        self.restore_size()  # which measures the reserve
        self._layout = layout_of(self._map)
        cdef NamedHead* named = self._layout.named
        cdef size_t i, ours = 0
        if named != NULL:
            self._named_lock = WritersLock.__new__(WritersLock)
            self._named_lock.open(self._file, named)
            # LMDB keeps our mark when it sets the file up anew, but then no slot in use is stamped.
            for i in range(self._slots_in_use()):
                ours += is_stamped(&self._layout.slots[i])
            if not ours:
                self._named_lock.mark(False)
        env.reader_check()
        self._claim_slot(env)
        if self._file.description_locks and LMDB_LOCKS_PIDS:
            self._hold_by_description()
        lock_file(self._fd, LOCK_UN)
        if self._file.description_locks and LMDB_LOCKS_PIDS:
            close_descriptor(self._fd)  # the map keeps the description open, and with it our locks
            self._fd = -1
        return 0

    cdef size_t _slots_in_use(self) noexcept:
        cdef size_t room = (self._map + self._size - <char*>self._layout.slots) // sizeof(Slot)
        return min(room, <size_t>self._layout.slots_used[0])

    cdef int _claim_slot(self, env) except -1:
        cdef Slot* slots = self._layout.slots
        cdef size_t i
        self._pid = process_id()
        # LMDB has locked the byte at our id, so a slot that bears it was left by a dead process.
        left_behind = [i for i in range(self._slots_in_use()) if slots[i].pid == self._pid]
        self._slot_holder = env.begin()
        cdef uint64_t number = self._slot_holder.id()
        for i in range(self._slots_in_use()):
            if slots[i].pid == self._pid and slots[i].commit == number and i not in left_behind:
                self._slot = &slots[i]
        if self._slot == NULL or (<uint32_t*>self._map)[0] != MAGIC:
            self._slot = NULL
            raise Error(
                f"{self._file.path}: {folder.LOCK} was replaced just now, or this build of LMDB "
                "lays it out in an unknown way"
            )
        for i in left_behind:
            if slots[i].pid == self._pid:
                slots[i].pid = 0
        self.pin(NO_COMMIT)
        self._slot.thread[0] = self._slot.thread[1] = STAMP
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
            status_by_name(self._file.folder_fd, LOCK, self._fd, status) < 0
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
        cdef int fd = open_at(self._file.folder_fd, LOCK, O_RDWR, 0)
        if fd >= 0:
            if set_file_size(fd, self._size) < 0:
                self._slot = NULL
            close_descriptor(fd)
        return False

    cdef void set_reserve(self, uint64_t size) noexcept:
        """Make the reserve `size` bytes, or as many as the disk has."""
        cdef FileStatus status
        if not self._find(&status):
            return
        cdef int fd = self._fd
        if fd < 0:
            fd = open_at(self._file.folder_fd, LOCK, O_RDWR, 0)
        if fd < 0:
            return
        if size < self.reserve and set_file_size(fd, status.size) == 0:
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
            close_descriptor(fd)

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
        cdef Slot* end = self._layout.slots + self._layout.slots_used[0]
        return self._slot.pid == self._pid and self._slot < end

    cdef int sweep(self, env) except -1:
        """Free the slots of killed processes. The caller holds the writers' lock."""
        cdef Slot* slots = self._layout.slots
        cdef size_t i
        if not RAN_FIRST_RELEASE:
            # LMDB would keep a dead writer's pin if another process has its id by now. Here only
            # writers pin, so any other pin of ours is such a one.
            for i in range(self._slots_in_use()):
                if is_stamped(&slots[i]) and slots[i].commit != NO_COMMIT:
                    store_shared(&slots[i].commit, NO_COMMIT)
        if self._layout.named != NULL:
            free_readers_lock(self._layout.named)
        env.reader_check()
        return 0

    cdef void mark_writing(self, bint may_hold) noexcept:
        """Say whether this process may hold LMDB's writers' lock, for the case that it dies."""
        if self._named_lock is not None:
            self._named_lock.mark(may_hold)

    cdef bint has_writer(self) noexcept:
        """Whether a program has an LMDB write transaction open. `is_sound` must have just held."""
        if self._named_lock is not None:
            return self._named_lock.is_held()
        return is_held(self._layout.writers_state)

    cdef bint may_have_writer(self) noexcept:
        """As `has_writer`, but it does not touch the map, and so needs no check of the file."""
        if self._named_lock is not None:
            return True
        cdef int state
        cdef size_t offset = <char*>self._layout.writers_state - self._map
        cdef Py_ssize_t size = read_into(self.lmdb_fd, &state, sizeof(state), offset)
        return size != sizeof(state) or is_held(&state)

    cdef void pin(self, uint64_t commit) noexcept:
        if self._slot != NULL and self._slot.pid == self._pid:
            store_shared(&self._slot.commit, commit)

    cdef bint correct(self, uint64_t wrong, uint64_t right) noexcept:
        """Set the number of the newest commit, as LMDB does when it finds that a writer has died.

        The caller has an LMDB write transaction open, which has shown the number to be `wrong`.
        """
        if load_shared(self._layout.newest) != wrong:
            return False
        store_shared(self._layout.newest, right)
        return True

    cdef void leave(self) noexcept:
        """Free the slot. In a forked child it is the parent's, and py-lmdb only forgets it."""
        self.restore_size()  # LMDB writes to the file as it closes
        self._slot = NULL
        self._slot_holder = None

    cdef void close(self) noexcept:
        if self._named_lock is not None:
            self._named_lock.close()
        if self._map != NULL:
            unmap_memory(self._map, self._size)
            self._map = NULL
        if self._fd >= 0:
            if not self._file.is_inherited():
                lock_file(self._fd, LOCK_UN)
            close_descriptor(self._fd)
            self._fd = -1
