cimport cython

from keystore._support.buffer cimport Span


@cython.final
cdef class Frames:
    cdef bytes dictionary
    cdef int level
    cdef list compressors, decompressors  # those that no thread is using

    cdef object _dictionary(self)
    cdef bytes compress(self, bytes value, bytes header)
    cdef bytes decompress(self, Span body, Py_ssize_t length, bint padded)
