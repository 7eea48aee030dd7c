"""The values of a block, in whichever of four layouts is smallest.

    VARYING       varint size of the lengths; a varint an entry, 2 * length + (1 if large); values
    FIXED         varint width; values
    LITTLE, BIG   width (1 to 8) and bits (0 to 56), a byte each; the least value; then each
                  value less that, in `bits` bits, low bit first. Values are read as unsigned
                  integers of that byte order. Row numbers and offsets shrink so.

The functions that read one value are in values.pxd, so that callers inline them.
"""

from keystore._blocks.entries cimport Entry, copy_small, entry, value_at
from keystore._support.buffer cimport put_varint

from keystore._errors import CorruptionError


cdef int malformed() except -1:
    raise CorruptionError("a block is malformed")


cdef int parse_values(Span section, int count, int layout, Values* v) except -1:
    cdef const uint8_t* at = section.data
    cdef Py_ssize_t size
    v.layout, v.end = layout, at + section.size
    if layout == VARYING:
        size = take_size(&at, v.end)
        v.length = at
        v.lengths_end = v.value = at + size
    elif layout == FIXED:
        v.width = take_size(&at, v.end)
        v.value = at
        if v.width * count != v.end - at:
            malformed()
    elif layout <= BIG and section.size >= 2:
        v.width, v.bits = at[0], at[1]
        if not 1 <= v.width <= 8 or v.bits > MAX_BITS:
            malformed()
        if section.size != 2 + v.width + (v.bits * count + 7) // 8:
            malformed()
        v.value = at + 2 + v.width
        # The word that ends with the least value. It starts in the block's seal at the earliest,
        # whereas `as_integer` could read past the end of a block of format 1.
        if layout == BIG:
            v.least = load_be64(v.value - 8) & (~<uint64_t>0 >> (64 - 8 * v.width))
        else:
            v.least = load_le64(v.value - 8) >> (64 - 8 * v.width)
    else:
        malformed()
    return 0


cdef void plan_values(ValuePlan* p, Entries entries, Py_ssize_t low, Py_ssize_t count) noexcept:
    """Extend a plan, which starts as zeros, by the values of entries[low : low + count]."""
    cdef const Entry* index = entry(entries, low)
    cdef Py_ssize_t i, size = 0, lengths = 0, differences = 0
    cdef uint64_t number, least, most
    cdef int order
    if not p.count:
        p.width = index[0].value_size
        p.least[0] = p.least[1] = ~<uint64_t>0
    for i in range(count):
        size += index[i].value_size
        differences |= (index[i].value_size ^ p.width) | (index[i].kind != INLINE)
    if differences:
        p.width = -1
        for i in range(count):
            lengths += varint_size(2 * index[i].value_size + 1)
    p.lengths += lengths if differences else count * varint_size(2 * p.width + 1)
    p.size += size
    for order in range(2 if 1 <= p.width <= 8 else 0):
        least, most = p.least[order], p.most[order]
        if p.count and bit_length(most - least) == 8 * p.width:
            continue  # offsets can save nothing any more
        for i in range(count):
            number = as_integer(value_at(entries, low + i).data, p.width, LITTLE + order)
            least, most = min(least, number), max(most, number)
        p.least[order], p.most[order] = least, most
    p.count += count


cdef Py_ssize_t choose_layout(ValuePlan* p) noexcept:
    """Note the best layout in the plan, and return its size."""
    cdef Py_ssize_t size, packed
    cdef int order, bits
    if p.width < 0:
        p.layout = VARYING
        return varint_size(p.lengths) + p.lengths + p.size
    p.layout, size = FIXED, varint_size(p.width) + p.size
    if 1 <= p.width <= 8:
        for order in range(2):
            bits = bit_length(p.most[order] - p.least[order])
            packed = 2 + p.width + ((bits * p.count + 7) >> 3)
            if bits <= MAX_BITS and packed < size:
                p.layout, p.bits, size = LITTLE + order, bits, packed
    return size


cdef uint8_t* pack_values(Entries entries, Py_ssize_t low, ValuePlan* p, uint8_t* out) noexcept:
    """Write the values as planned into a Buffer that has room, and return their end."""
    cdef Py_ssize_t i
    cdef Span value
    if p.layout >= LITTLE:
        return pack_integers(entries, low, p, out)
    out = put_varint(out, p.width if p.layout == FIXED else p.lengths)
    if p.layout == VARYING:
        for i in range(low, low + p.count):
            out = put_varint(out, 2 * entry(entries, i).value_size + entry(entries, i).kind)
    cdef const Entry* index = entry(entries, low)
    cdef const uint8_t* arena = entries.arena.data
    for i in range(p.count):
        value = Span(arena + index[i].offset + index[i].key_size, index[i].value_size)
        copy_small(out, value.data, value.size, True)
        out += value.size
    return out


cdef uint8_t* pack_integers(Entries entries, Py_ssize_t low, ValuePlan* p, uint8_t* out) noexcept:
    cdef uint64_t least = p.least[p.layout - LITTLE], pending = 0
    cdef Py_ssize_t i
    cdef int held = 0
    out[0], out[1] = p.width, p.bits
    if p.layout == BIG:
        store_be64(out + 2, least << (64 - 8 * p.width))
    else:
        store_le64(out + 2, least)
    out += 2 + p.width
    for i in range(low, low + p.count):
        pending |= (as_integer(value_at(entries, i).data, p.width, p.layout) - least) << held
        held += p.bits
        store_le64(out, pending)
        out += held >> 3
        pending >>= held & ~7
        held &= 7
    return out + (held > 0)
