from libc.stdint cimport int64_t, uint32_t, uint64_t

cimport cython

from keystore._support.buffer cimport Buffer
from keystore.codec._values.tokens cimport Parser

cdef enum:
    BIT = 256  # costs are counted in this fraction of a bit


cdef struct Pair:
    uint32_t token, count


@cython.final
cdef class Pairs:
    cdef readonly int tokens  # their number, which also stands for the start of a value
    cdef readonly int64_t total  # of the tokens in the sample
    cdef Parser parser
    cdef Buffer text  # the sample's tokens, in 16 bits each
    cdef list memory
    cdef uint32_t* uses  # of each token
    cdef uint32_t* starts  # for each token, where the pairs begin that it is the first of
    cdef Pair* pairs


cdef int64_t log2(uint64_t number) noexcept
