"""Counts forks, and gives a child descriptors of its own for the files that carry our locks.

Our locks belong to an open file description, which a child would share with its parent. Each could
then release the other's locks, and an idle child would keep those of a killed parent. So as it
starts, before it can change its user, the child opens each such file again under the same number.

A server that forks from C skips Python's hooks, so this is a hook of the C library. It must not
call Python, allocate or wait. All else is put off until the child first uses a store.
"""

from libc.stdlib cimport calloc
from posix.fcntl cimport F_GETFL, O_ACCMODE, O_CLOEXEC, O_RDONLY, fcntl
from posix.stat cimport fstat, struct_stat
from posix.unistd cimport close

from keystore._storage.system cimport (
    LOCK_UN,
    duplicate_over,
    flock,
    open_by_descriptor,
    openat,
    raise_errno,
)

cdef extern from "<pthread.h>":
    int pthread_atfork(void* before, void* in_parent, void (*in_child)() noexcept nogil)

forks = 0
FORKED = "a transaction or iterator does not survive fork; begin a new one in the child"

# Its items are reused and never freed, so the list is whole at whatever moment a thread forks.
cdef Private* privates = NULL


cdef Private* make_private(int fd, int folder) except NULL:
    """Take over `fd`, which is closed if this raises."""
    global privates
    cdef struct_stat status
    cdef Private* other = privates
    cdef Private* private = NULL
    while other != NULL:
        if other.fd == fd:  # the program has closed it behind our back, as daemons do
            other.fd = -1
        if not other.in_use:
            private = other
        other = other.next
    try:
        if fstat(fd, &status) < 0:
            raise_errno()
        if private == NULL:
            private = <Private*>calloc(1, sizeof(Private))
            if private == NULL:
                raise MemoryError
            private.fd, private.next = -1, privates
            privates = private
    except BaseException:
        close(fd)
        raise
    private.device, private.inode, private.folder = status.st_dev, status.st_ino, folder
    private.in_use, private.is_shared = True, False
    private.fd = fd
    return private


cdef inline bint is_same_file(const Private* private, int fd) noexcept nogil:
    cdef struct_stat status
    return (
        fd >= 0
        and fstat(fd, &status) == 0
        and <unsigned long long>status.st_dev == private.device
        and status.st_ino == private.inode
    )


cdef bint is_intact(const Private* private) noexcept nogil:
    """Whether the descriptor is still open on its file."""
    return is_same_file(private, private.fd)


cdef int reopen(const Private* private, int mode) noexcept nogil:
    """A new description of the same file, even if that has lost its name, or -1."""
    if private.folder < 0:
        return openat(private.fd, b".", O_RDONLY | O_CLOEXEC)
    cdef int fd = openat(private.folder, b"data.mdb", mode | O_CLOEXEC)
    if is_same_file(private, fd):
        return fd
    if fd >= 0:
        close(fd)
    return open_by_descriptor(private.fd, mode | O_CLOEXEC)


cdef int replace(Private* private, int fd) noexcept nogil:
    """Move the description of `fd` to the private descriptor's number. Return -1 on failure."""
    if fd < 0:
        return -1
    cdef int result = duplicate_over(fd, private.fd)
    close(fd)
    return result


cdef void renew(Private* private) noexcept nogil:
    """In a child, try to end the sharing of a description."""
    if not is_intact(private):
        private.fd = -1
    elif private.is_shared:
        private.is_shared = (
            replace(private, reopen(private, fcntl(private.fd, F_GETFL) & O_ACCMODE)) < 0
        )


cdef void close_private(Private* private) noexcept nogil:
    if private == NULL:
        return
    cdef int fd = private.fd if is_intact(private) else -1
    if fd >= 0 and not private.is_shared:
        flock(fd, LOCK_UN)  # a child that has just been forked may still have a copy
    private.fd = -1
    private.in_use = False
    if fd >= 0:
        close(fd)


cdef void enter_child() noexcept nogil:
    global forks
    forks += 1
    cdef Private* private = privates
    while private != NULL:
        private.is_shared = True
        renew(private)
        private = private.next


pthread_atfork(NULL, NULL, enter_child)
