from libc.stdint cimport uint64_t


cdef struct Private:  # a descriptor whose locks belong to this process alone
    int fd  # -1 once it is closed, or lost
    int folder  # in which a data file can be opened by name, or -1 if `fd` is a folder
    uint64_t device, inode
    bint is_shared  # with the parent after all, since the child could not open the file again
    bint in_use
    Private* next


cdef unsigned long forks  # how many lie between this process and the one that imported keystore
cdef str FORKED

cdef Private* make_private(int fd, int folder) except NULL
cdef bint is_intact(const Private* private) noexcept nogil
cdef int reopen(const Private* private, int mode) noexcept nogil
cdef int replace(Private* private, int fd) noexcept nogil
cdef void renew(Private* private) noexcept nogil
cdef void close_private(Private* private) noexcept nogil
