"""Writing and reading codewords, bit by bit. The inline functions are in _codewords.pxd.

Bits fill each byte from the top.
"""

from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.mem cimport PyMem_Free, PyMem_Realloc

cimport cython


@cython.final
cdef class BitWriter:
    """A growing buffer of bits, emptied in whole bytes."""

    def __dealloc__(self):
        PyMem_Free(self.data)

    cdef int grow(self) except -1:
        cdef size_t capacity = self.capacity + self.capacity // 2 + 256
        data = <uint8_t*>PyMem_Realloc(self.data, capacity)
        if data == NULL:
            raise MemoryError
        self.data = data
        self.capacity = capacity
        return 0

    def take(self):
        """Remove and return the whole bytes."""
        taken = PyBytes_FromStringAndSize(<char*>self.data, self.size)
        self.size = 0
        return taken

    def tail(self):
        """The 0 to 7 bits that follow the whole bytes, as (number, length)."""
        return self.pending & ((1 << self.used) - 1), self.used

    def take_text(self):
        """Remove and return all the bits, as a string of 0s and 1s."""
        bits, length = self.tail()
        self.used = 0
        return "".join([f"{byte:08b}" for byte in self.take()]) + bin(1 << length | bits)[3:]

    def pad(self):
        """Fill the last byte with zeros."""
        put_bits(self, 0, -self.used & 7)
