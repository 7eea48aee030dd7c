from libc.stdint cimport uint8_t, uint64_t

cimport cython

from keystore._support.buffer cimport leading_zeros

cdef enum:
    SYMBOLS = 257  # the bytes, and either the escape or end-of-key
    WORD = 56  # the most bits that one put_bits or peek_bits moves


cdef struct Interval:
    uint64_t start
    uint64_t width


@cython.final
cdef class BitWriter:
    cdef uint8_t* data
    cdef size_t size, capacity
    cdef uint64_t pending  # its low `used` bits follow the `size` whole bytes
    cdef int used

    cdef int grow(self) except -1


cdef struct BitReader:
    const uint8_t* data
    size_t size  # in bytes
    size_t position  # in bits, and may pass the end


cdef inline int shannon_length(uint64_t count, uint64_t total) noexcept:
    """ceil(log2(total / count)), for 1 <= count <= total < 2**63."""
    cdef int log = leading_zeros(count) - leading_zeros(total)
    return log + ((count << log) < total)


cdef inline int put_bits(BitWriter writer, uint64_t bits, int length) except -1:
    """Append a number of `length` <= WORD bits."""
    if writer.capacity - writer.size < 8:
        writer.grow()
    cdef int i, used = writer.used + length
    cdef uint64_t pending = writer.pending << length | bits
    cdef uint64_t word = pending << (63 - used) << 1
    cdef uint8_t* out = writer.data + writer.size
    writer.pending = pending
    writer.size += used >> 3
    writer.used = used & 7
    for i in range(8):
        out[i] = <uint8_t>(word >> (56 - 8 * i))
    return 0


cdef inline uint64_t peek_bits(const BitReader* reader) noexcept:
    """The next WORD bits or more, at the top of the result. Bits past the end read as 0."""
    cdef size_t i, at = reader.position >> 3
    cdef uint64_t word = 0
    if at + 8 <= reader.size:
        for i in range(8):
            word |= <uint64_t>reader.data[at + i] << (56 - 8 * i)
    else:
        for i in range(at, reader.size):
            word |= <uint64_t>reader.data[i] << (56 - 8 * (i - at))
    return word << (reader.position & 7)
