"""Byte strings: a growable buffer, and varints (LEB128). The inline functions are in buffer.pxd."""

from cpython.buffer cimport PyObject_CheckBuffer
from cpython.mem cimport PyMem_Free, PyMem_Realloc

cimport cython


@cython.final
@cython.freelist(16)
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


cpdef bytes as_bytes(object data, str what, bint any_buffer=False):
    """Bytes, a bytearray or a memoryview as bytes. `what` names the argument in the error.

    `any_buffer` also admits arrays, maps and whatever else has the buffer protocol.
    """
    if type(data) is bytes:
        return <bytes>data
    if isinstance(data, (bytes, bytearray, memoryview)) or (
        any_buffer and PyObject_CheckBuffer(data)
    ):
        return memoryview(data).tobytes()
    wanted = "bytes-like" if any_buffer else "bytes"
    raise TypeError(f"{what} must be {wanted}, not {type(data).__name__}")


def varint(uint64_t number):
    cdef uint8_t out[10]
    return bytes_of(Span(&out[0], put_varint(out, number) - out))


def read_varint(bytes data not None, size_t start):
    """The number at `start`, or -1 if it is cut short or over 5 bytes long, and where it ends."""
    cdef Span span = span_of(data)
    cdef const uint8_t* at = span.data + min(start, <size_t>span.size)
    number = take_varint(&at, span.data + span.size)
    return number, at - span.data
