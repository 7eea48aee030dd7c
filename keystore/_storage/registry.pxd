from keystore._storage.open_store cimport OpenStore

cdef OpenStore attach(str path, bint readonly, bint sync, bint create, bint locks, bint readahead)
cdef OpenStore attach_again(
    OpenStore old, str path, tuple folder_identity, bint locks, bint readahead
)
cdef bint if_alone(OpenStore store, action) except -1
cpdef int notice_fork() except -1
