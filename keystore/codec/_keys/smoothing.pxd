from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cimport cython

from keystore._support.buffer cimport Buffer
from keystore.codec._keys.shape cimport Shape

cdef enum:
    TOTAL = 65535  # what the widths of a state's columns sum to


@cython.final
cdef class Smoother:
    cdef int _columns
    cdef Buffer _memory
    cdef uint8_t* _counted  # the columns that each state counted, state after state
    cdef uint8_t* _kept  # their levels
    cdef uint32_t* _since  # where each state's list starts in `_counted`

    cdef void spread_evenly(self, uint16_t* weights) noexcept
    cdef int weigh(self, int state, const uint16_t* inherited, uint16_t* weights) noexcept


cdef uint8_t nearest_level(uint64_t count) noexcept
