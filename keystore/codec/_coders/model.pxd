from libc.stdint cimport uint8_t, uint64_t

from keystore.codec._codewords cimport BitReader, BitWriter

cdef enum:
    BYTES = 256  # the paper's n
    ESCAPE = 256
    INVALID = -1  # from Model.get: these bits begin no codeword


cdef class Model:
    cdef uint8_t known[BYTES]  # whether a byte has a codeword of its own
    cdef uint64_t total  # the paper's i: the bytes counted so far, plus 1 for the escape

    cdef int put(self, int symbol, BitWriter writer) except -1
    cdef int get(self, BitReader* reader) noexcept
    cdef int update(self, int byte) except -1
    cpdef Model copy(self)
    cdef inline int _advance(self, int byte) except -1
