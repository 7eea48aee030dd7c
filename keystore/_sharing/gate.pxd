cimport cython

from keystore._storage.handle cimport Handle


@cython.final
cdef class Gate:
    cdef readonly Handle local  # of the replica's file
    cdef double fresh_until
    cdef long long _confirmed, _expected  # numbers of commits
