"""The `context` encoder's interval, and its final step. interval.h has the other steps."""

from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memmove, memset

from keystore._support.buffer cimport Span, leading_zeros
from keystore.codec._keys.rows cimport EXPANSION, UNPADDED

cdef extern from "keystore/codec/_keys/interval.h" nogil:
    const uint32_t WHOLE

    ctypedef struct Interval:
        uint64_t low, width
        uint8_t* at

    bint raise_low(Interval*, uint64_t amount)
    void move_window(Interval*, uint64_t bytes)
    void set_width(Interval*, uint64_t width)


cdef inline size_t most_bytes(Span key) noexcept nogil:
    """The room that encoding a key needs. A symbol costs under 25 bits."""
    return 4 * key.size + 32


cdef inline Py_ssize_t close(
    Interval* v, uint64_t width, uint8_t* code, Span key, bint fewest_bits
) noexcept nogil:
    """Narrow the interval to the `width` of end-of-key, and choose a point in it as the code.

    Return its size. It is moved to `code`, where `v.at` started.
    """
    set_width(v, width)
    # The interval holds a multiple of 2**24, and at most one of 2**32, which is a byte shorter.
    cdef uint32_t rise = -<uint32_t>v.low, last = <uint32_t>v.low + v.width - 1
    cdef uint32_t longer = rise >= v.width
    if fewest_bits:
        # Clear the bits below the highest in which the interval's ends differ.
        rise += last & (WHOLE << (63 - leading_zeros(last ^ ~rise | 1))) & -longer
    else:
        rise &= 0xFFFFFF | longer - 1
    raise_low(v, rise)
    cdef Py_ssize_t size = v.at - code + longer
    if size <= 16:
        memmove(code, code + 4, 16)  # a fixed size needs no call
    else:
        memmove(code, code + 4, size)
    while size and code[size - 1] == 0:
        size -= 1
    if key.size > UNPADDED and size * EXPANSION < key.size:
        memset(code + size, 0, key.size // EXPANSION + 1 - size)
        size = key.size // EXPANSION + 1
    return size
