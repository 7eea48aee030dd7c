from libc.stdint cimport uint32_t

from keystore._support.buffer cimport Span

cdef enum:
    SEAL_SIZE = 4

cdef uint32_t checksum(Span name, Span body) noexcept
cdef bint is_sealed(bytes name, bytes record) noexcept
