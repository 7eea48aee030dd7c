from keystore._storage.open_store cimport OpenStore

cdef OpenStore attach(str path, tuple folder_identity, bint readonly, bint sync, bint create)
cdef bint if_alone(OpenStore store, action) except -1
