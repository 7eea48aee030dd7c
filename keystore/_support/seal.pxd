from libc.stdint cimport uint32_t

from keystore._support.buffer cimport Span

cdef enum:
    SEAL_SIZE = 4

cdef uint32_t checksum(Span name, Span body) noexcept
cdef uint32_t extend_checksum(uint32_t so_far, Span more) noexcept
cdef bint is_sealed(Span name, Span record) noexcept
cpdef bytes seal(bytes name, bytes body)
