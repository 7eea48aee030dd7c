cimport cython

from keystore._support.buffer cimport Span


cdef enum Form:
    AS_BYTES
    AS_UTF8
    AS_ANY_INT
    AS_INT64
    AS_DOUBLE
    BY_FUNCTIONS


@cython.final
cdef class Converter:
    cdef readonly str name
    cdef str _what
    cdef Py_ssize_t _limit
    cdef object _pack, _unpack
    cdef Form _form

    cpdef bytes pack_unlimited(self, object item)
    cpdef bytes pack(self, object item)
    cpdef object unpack(self, bytes data)
    cdef object from_span(self, Span span)

    cdef bytes _other_bytes(self, object item)
    cdef object _integer(self, object item)
    cdef double _real(self, object item) except? -1
    cdef object _wrong_type(self, object item)
