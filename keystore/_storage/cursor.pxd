cimport cython

from keystore._blocks.cache cimport BlockCache


@cython.final
cdef class Cursor:
    cdef object _translate, _set_range, _next, _prev, _last, _key, _value
    cdef bytes _at
    cdef unsigned long _thread
    cdef readonly bint busy
    cdef readonly str closed
    cdef public BlockCache cache  # None in a write transaction

    cpdef int check(self) except -1
    cdef int _enter(self) except -1
    cdef tuple _move(self, bytes key, int direction)
    cpdef tuple at_or_after(self, bytes key)
    cpdef tuple after(self, bytes key)
    cpdef tuple before(self, bytes key)
    cpdef bytes get(self, bytes key)
