from libc.stdint cimport uint8_t, uint64_t

from keystore._blocks.entries cimport INLINE, Entries
from keystore._support.buffer cimport (
    Span, leading_zeros, load_be64, load_le64, store_be64, store_le64, take_varint,
)

cdef enum:
    VARYING = 0
    FIXED = 1
    LITTLE = 2
    BIG = 3
    MAX_BITS = 56


cdef struct Found:
    int rank  # how many codes are less than the one sought
    bint exact
    int kind
    Span value  # may point at `digits`
    uint8_t digits[8]


cdef struct Values:
    int layout, bits
    const uint8_t* length  # the next one to read
    const uint8_t* lengths_end
    const uint8_t* value  # VARYING: the next one to read. Otherwise the first.
    const uint8_t* end
    Py_ssize_t width
    uint64_t least


cdef struct ValuePlan:
    Py_ssize_t count, lengths, size  # bytes of the lengths as varints, and of the values
    Py_ssize_t width  # of all values, or -1
    uint64_t least[2]  # read as LITTLE and as BIG
    uint64_t most[2]
    int layout, bits


cdef int malformed() except -1
cdef int parse_values(Span section, int count, int layout, Values* out) except -1
cdef void plan_values(ValuePlan* plan, Entries entries, Py_ssize_t low, Py_ssize_t count) noexcept
cdef Py_ssize_t choose_layout(ValuePlan* plan) noexcept
cdef uint8_t* pack_values(Entries entries, Py_ssize_t low, ValuePlan* plan, uint8_t* out) noexcept


cdef inline Py_ssize_t take_size(const uint8_t** at, const uint8_t* end) except -1:
    """Read a varint that counts bytes after it."""
    cdef Py_ssize_t size = take_varint(at, end)
    if size < 0 or size > end - at[0]:
        malformed()
    return size


cdef inline Py_ssize_t varint_size(uint64_t number) noexcept:
    return 1 if number < 128 else (70 - leading_zeros(number)) // 7


cdef inline int bit_length(uint64_t number) noexcept:
    return 64 - leading_zeros(number) if number else 0


cdef inline uint64_t as_integer(const uint8_t* data, Py_ssize_t width, int layout) noexcept:
    """Read `width` bytes, with room to read 8."""
    if layout == BIG:
        return load_be64(data) >> (64 - 8 * width)
    return load_le64(data) & (~<uint64_t>0 >> (64 - 8 * width))


cdef inline int next_value(Values* v, int i, Found* out) except -1:
    """Read entry i's value. Those of a VARYING block must be read in turn."""
    cdef Py_ssize_t length, bit
    cdef const uint8_t* at
    cdef uint64_t number
    out.kind = INLINE
    if v.layout == FIXED:
        out.value = Span(v.value + i * v.width, v.width)
    elif v.layout == VARYING:
        at = v.length
        length = take_varint(&at, v.lengths_end)
        if length < 0 or length >> 1 > v.end - v.value:
            malformed()
        out.kind = length & 1
        out.value = Span(v.value, length >> 1)
        v.length = at
        v.value += length >> 1
    else:
        # The word that ends with the value's last byte. Over 8 bytes come before the values.
        bit = (i + 1) * v.bits
        number = load_le64(v.value + ((bit + 7) >> 3) - 8) << (-bit & 7)
        number = v.least + (number >> 1 >> (63 - v.bits))
        if v.layout == BIG:
            store_be64(out.digits, number << (64 - 8 * v.width))
        else:
            store_le64(out.digits, number)
        out.value = Span(&out.digits[0], v.width)
    return 0


cdef inline int find_value(Values* v, Found* found) except -1:
    cdef int i
    for i in range(0 if v.layout == VARYING else found.rank, found.rank + 1):
        next_value(v, i, found)
    return 0
