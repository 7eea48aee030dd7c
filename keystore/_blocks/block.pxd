from libc.stdint cimport uint8_t

from keystore._blocks.entries cimport Entries
from keystore._blocks.values cimport Found
from keystore._support.buffer cimport Buffer, Span

cdef enum:
    MAX_COUNT = 128


cdef struct Block:
    Span data  # without its seal. At least 8 more bytes can be read behind it.
    int count
    Span prefix, rest  # together, the first code


cdef int find(Block* block, Span code, Found* found) except -1
cdef int unpack_slice(Block* block, int low, int high, Entries out) except -1
cdef int pack(
    Entries entries, Py_ssize_t low, Py_ssize_t high, Py_ssize_t size, Py_ssize_t limit, Buffer out
) except -1
