"""Counts forks, and gives a child descriptors of its own for the files that carry our locks.

Our locks belong to an open file description, which a child would share with its parent. Each could
then release the other's locks, and an idle child would keep those of a killed parent. So as it
starts, before it can change its user, the child opens each such file again under the same number.

A server that forks from C skips Python's hooks, so this is a hook of the C library. It must not
call Python, allocate or wait. All else is put off until the child first uses a store.
"""

from libc.stdlib cimport calloc

from keystore._storage.system.calls cimport (
    LOCK_UN, O_RDONLY, FileStatus, access_mode, call_in_forked_children, close_descriptor,
    duplicate_over, file_status, lock_file, open_at, open_by_descriptor, raise_errno,
)

forks = 0
FORKED = "a transaction or iterator does not survive fork; begin a new one in the child"

# Its items are reused and never freed, so the list is whole at whatever moment a thread forks.
cdef Private* privates = NULL


cdef Private* make_private(int fd, int folder) except NULL:
    """Take over `fd`, which is closed if this raises."""
    global privates
    cdef FileStatus status
    cdef Private* other = privates
    cdef Private* private = NULL
    while other != NULL:
        if other.fd == fd:  # the program has closed it behind our back, as daemons do
            other.fd = -1
        if not other.in_use:
            private = other
        other = other.next
    try:
        if file_status(fd, NULL, &status) < 0:
            raise_errno()
        if private == NULL:
            private = <Private*>calloc(1, sizeof(Private))
            if private == NULL:
                raise MemoryError
            private.fd, private.next = -1, privates
            privates = private
    except BaseException:
        close_descriptor(fd)
        raise
    private.device, private.inode, private.folder = status.device, status.inode, folder
    private.in_use, private.is_shared = True, False
    private.fd = fd
    return private


cdef inline bint is_same_file(const Private* private, int fd) noexcept nogil:
    cdef FileStatus status
    return (
        fd >= 0
        and file_status(fd, NULL, &status) == 0
        and status.device == private.device
        and status.inode == private.inode
    )


cdef bint is_intact(const Private* private) noexcept nogil:
    """Whether the descriptor is still open on its file."""
    return is_same_file(private, private.fd)


cdef int reopen(const Private* private, int mode) noexcept nogil:
    """A new description of the same file, even if that has lost its name, or -1."""
    if private.folder < 0:
        return open_at(private.fd, b".", O_RDONLY, 0)
    cdef int fd = open_at(private.folder, b"data.mdb", mode, 0)
    if is_same_file(private, fd):
        return fd
    if fd >= 0:
        close_descriptor(fd)
    return open_by_descriptor(private.fd, mode)


cdef int replace(Private* private, int fd) noexcept nogil:
    """Move the description of `fd` to the private descriptor's number. Return -1 on failure."""
    if fd < 0:
        return -1
    cdef int result = duplicate_over(fd, private.fd)
    close_descriptor(fd)
    return result


cdef void renew(Private* private) noexcept nogil:
    """In a child, try to end the sharing of a description."""
    if not is_intact(private):
        private.fd = -1
    elif private.is_shared:
        private.is_shared = replace(private, reopen(private, access_mode(private.fd))) < 0


cdef void close_private(Private* private) noexcept nogil:
    if private == NULL:
        return
    cdef int fd = private.fd if is_intact(private) else -1
    if fd >= 0 and not private.is_shared:
        lock_file(fd, LOCK_UN)  # a child that has just been forked may still have a copy
    private.fd = -1
    private.in_use = False
    if fd >= 0:
        close_descriptor(fd)


cdef void enter_child() noexcept nogil:
    global forks
    forks += 1
    cdef Private* private = privates
    while private != NULL:
        private.is_shared = True
        renew(private)
        private = private.next


call_in_forked_children(enter_child)
