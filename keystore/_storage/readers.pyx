"""Which commits are being read, so that no writer reuses their pages.

A process that reads commit N holds a shared lock on byte N of the data file. That takes no
permission to write, and ends with the process. Before each commit, the writer finds the lowest
locked byte, and has LMDB keep that commit.

A durable commit shows in the file before its last flush, and LMDB takes it back if that flush
fails. Its number and its pages then go to the next commit. So until the flush has ended, the writer
*hides* the commit with an exclusive lock on its byte, and readers take the one before.

Two kinds of writer cannot see these locks: the first release, which can write only to a store of
format 1, and any writer on a system without locks of an open file description. While such a writer
may come, the store is *exposed*, and the process also pins its oldest reader's commit in LMDB's
lock file. If it may not write to that file, it raises a *fence*: it takes the writers' lock,
shared, so that writers wait.
"""

from libc.errno cimport EACCES, EAGAIN, errno
from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._storage.committer cimport Committer
from keystore._storage.data_file cimport DataFile
from keystore._storage.forks cimport Private, close_private, make_private
from keystore._storage.lock_table cimport NO_COMMIT
from keystore._storage.system.calls cimport (
    F_RDLCK, F_UNLCK, F_WRLCK, LOCK_SH, RAN_FIRST_RELEASE, find_lock_before, is_byte_taken,
    lock_byte, raise_errno, wait_for_lock,
)

import os

from keystore._errors import Error
from keystore._storage import system

# Lock offsets are signed. Only a damaged commit number is larger than this one.
cdef uint64_t LAST_BYTE = (<uint64_t>1 << 62) - 1


@cython.final
cdef class Readers:
    """After adding itself, a reader must check that no later commit can be read yet."""

    def __cinit__(self, DataFile file, Committer committer):
        self._file, self._committer = file, committer
        self._counts, self.exposed = {}, RAN_FIRST_RELEASE
        self._hidden = NO_COMMIT
        self._can_find_locks = system.LOCK_KINDS_ARE_APART

    cdef bint add(self, uint64_t number) except -1:
        """Count a reader of a commit, or return False if the commit is hidden."""
        cdef int command = self._file.description_locks
        if command and number not in self._counts:
            if self._hidden != NO_COMMIT and number == self._hidden:
                return False  # locks of one descriptor do not conflict, so the system cannot tell
            if lock_byte(self._file.fd, command, F_RDLCK, min(number, LAST_BYTE)) < 0:
                return False if errno in (EAGAIN, EACCES) else raise_errno()
        self._counts[number] = self._counts.get(number, 0) + 1
        if self.exposed:
            self._pin()
        return True

    cdef void remove(self, uint64_t number) noexcept:
        cdef int command = self._file.description_locks
        cdef Py_ssize_t others = self._counts.pop(number) - 1
        if others:
            self._counts[number] = others
        elif not self._file.is_inherited():
            if command:
                lock_byte(self._file.fd, command, F_UNLCK, min(number, LAST_BYTE))
            if self.exposed:
                self._pin()

    cdef int copy_locks(self, int fd) except -1:
        """Take the readers' locks on a descriptor that is about to replace the file's own."""
        for number in self._counts if self._file.description_locks else ():
            if lock_byte(fd, self._file.description_locks, F_RDLCK, min(number, LAST_BYTE)) < 0:
                raise_errno()
        return 0

    cdef void hide(self, uint64_t number) noexcept:
        """If another program has locked the whole file, the commit goes ahead unhidden."""
        cdef int command = self._file.description_locks
        if command and number < LAST_BYTE and number not in self._counts:
            if lock_byte(self._file.fd, command, F_WRLCK, number) == 0:
                self._hidden = number

    cdef void reveal(self) noexcept:
        if self._hidden != NO_COMMIT and not self._file.is_inherited():
            lock_byte(self._file.fd, self._file.description_locks, F_UNLCK, self._hidden)
        self._hidden = NO_COMMIT

    cdef bint is_hidden(self, uint64_t number) noexcept:
        if self._hidden != NO_COMMIT and number == self._hidden:
            return True
        return is_byte_taken(self._file.fd, F_RDLCK, min(number, LAST_BYTE))

    cdef void _pin(self) noexcept:
        if self.exposed and self._counts:
            self._committer.pin_for_readers(min(self._counts))
        else:
            self._committer.pin_for_readers(NO_COMMIT)
            self.lower_fence()

    cdef void end_exposure(self) noexcept:
        """The store has left format 1, so all its writers see our locks on the data file."""
        self.exposed = False
        self._pin()

    cdef int protect(self) except -1:
        """Make sure that the pin is in LMDB's lock file, or else that the fence is up."""
        if self._fence != NULL and not self.has_writer:
            return 0
        try:
            self._committer.connect(True, self.has_writer)
        except Error:
            if not self.has_writer:
                return self._raise_fence()
            # A fence would stop this process's own writer too. A file that has left its path needs
            # no protection, since nobody can write to it.
            if self._file.is_in_place():
                raise
        self.lower_fence()
        return 0

    cdef int _raise_fence(self) except -1:
        cdef DataFile file = self._file
        cdef int fd = file.open_again(os.O_RDONLY)
        if fd < 0 and file.is_shared():
            if file.description_locks or not file.is_in_place():
                return 0
            raise Error(f"{file.path}: a forked child needs permission to open the store's files")
        # A process that cannot open the file cannot write to it either, so its `flock` is free.
        cdef Private* fence = make_private(os.dup(file.fd) if fd < 0 else fd, file.folder_fd)
        try:
            wait_for_lock(fence.fd, LOCK_SH)
            needed = self.exposed and self._counts and not self._committer.is_connected()
            if needed and self._fence == NULL:
                self._fence, fence = fence, NULL
        finally:
            close_private(fence)
        return 0

    cdef void lower_fence(self) noexcept:
        close_private(self._fence)
        self._fence = NULL

    cdef uint64_t oldest(self, uint64_t newest) except? 0:
        """The oldest commit that any process reads, or `newest`, which LMDB keeps in any case."""
        cdef int64_t found, oldest = min(newest, LAST_BYTE)
        for number in self._counts:
            oldest = min(<uint64_t>oldest, <uint64_t>number)
        while oldest > 0 and self._can_find_locks:
            found = find_lock_before(self._file.fd, oldest)
            if found < 0:
                raise_errno()
            if found == oldest:
                break
            oldest = found
        return oldest
