"""A growable byte buffer. The inline helpers for it, spans and varints are in _buffer.pxd."""

from cpython.mem cimport PyMem_Free, PyMem_Realloc

cimport cython


@cython.final
cdef class Buffer:
    def __dealloc__(self):
        PyMem_Free(self.data)

    cdef int _grow(self, Py_ssize_t capacity) except -1:
        capacity = max(capacity + 1, self.capacity + self.capacity // 2, 240)
        data = <uint8_t*>PyMem_Realloc(self.data, capacity + SLACK)
        if data == NULL:
            raise MemoryError
        self.data = data
        self.capacity = capacity
        return 0
