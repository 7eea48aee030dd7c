cimport cython

from keystore._support.buffer cimport Span


cdef struct Record:
    Span key
    Span value


@cython.final
cdef class Cursor:
    cdef object _translate, _set_range, _next, _prev, _last, _key, _value
    cdef bytes _at
    cdef unsigned long _thread
    cdef readonly bint busy
    cdef readonly str closed
    cdef readonly dict memo  # for what callers work out of this commit. None in a writer.

    cpdef int check(self) except -1
    cpdef bint is_current(self) noexcept
    cdef int _enter(self) except -1
    cdef tuple _move(self, bytes key, int direction)
    cdef object seek(self, Span key, int direction, Record* out)
    cpdef tuple at_or_after(self, bytes key)
    cpdef tuple after(self, bytes key)
    cpdef tuple before(self, bytes key)
    cpdef bytes get(self, bytes key)
