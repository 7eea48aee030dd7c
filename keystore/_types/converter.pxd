cimport cython

from keystore._support.buffer cimport Span


@cython.final
cdef class Converter:
    cdef readonly str name
    cdef str _what
    cdef Py_ssize_t _limit
    cdef object _pack, _unpack
    cdef bint _is_bytes, _is_str

    cpdef bytes pack_unlimited(self, object item)
    cpdef bytes pack(self, object item)
    cpdef object unpack(self, bytes data)
    cdef object from_span(self, Span span)
