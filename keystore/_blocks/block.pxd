from libc.stdint cimport uint8_t

from keystore._blocks.entries cimport Entries
from keystore._support.buffer cimport Span


cdef struct Found:
    int rank  # how many of the block's codes are less than the one sought
    bint exact
    int kind
    Span value  # may point at `digits`
    uint8_t digits[8]


cdef int count_entries(Span block) except -1
cdef int find(Span block, Span code, Found* found) except -1
cdef int unpack_slice(Span block, int low, int high, Entries out) except -1
