"""A block: up to 255 entries in key order, their codes front-coded, in one sealed record.

    seal            4 bytes (seal.pyx)
    count           1 byte
    layout          1 byte: how the values are laid out
    prefix          varint size, then the bytes that all codes start with
    suffixes' size  varint
    heads           a byte an entry: 3 bits `shared`, 5 bits `size`
    suffixes        an entry: [varint shared - 7] [varint size - 31] and `size` bytes
    values

After the prefix, a code repeats `shared` bytes of the one before, which is all that the two share,
and goes on with its suffix. A field of all ones in a head says that a varint holds the rest. Heads
stand apart so that a search's next step does not wait for memory.

    VARYING       varint size of the lengths; a varint an entry, 2 * length + (1 if large); values
    FIXED         varint width; values
    LITTLE, BIG   width (1 to 8) and bits (0 to 56), a byte each; the least value; then each
                  value less that, in `bits` bits, low bit first. Values are read as unsigned
                  integers of that byte order. Row numbers and offsets shrink so.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from keystore._blocks.entries cimport INLINE, entry, finish_entry, key_at, value_at
from keystore._blocks.seal cimport SEAL_SIZE, checksum
from keystore.codec._buffer cimport (
    Buffer, append, append_varint, bytes_of, contents, leading_zeros, load_be64, load_le64, room,
    shared_prefix, span_of, store_be64, store_le32, store_le64, take_varint,
)

from keystore._errors import CorruptionError

cdef enum:
    VARYING = 0
    FIXED = 1
    LITTLE = 2
    BIG = 3
    MAX_COUNT = 255
    MAX_BITS = 56
    LONG_SHARED = 7
    LONG_SIZE = 31
    MAX_UNPACKED = 1 << 18  # bytes of codes: long ones that differ only at the end pack very well


# Reading

cdef struct Parsed:
    int count, layout, bits
    Span prefix
    const uint8_t* heads
    const uint8_t* suffix  # the next one to read
    const uint8_t* suffixes_end
    const uint8_t* length  # the next one to read
    const uint8_t* lengths_end
    const uint8_t* value  # VARYING: the next one to read. Otherwise the first.
    const uint8_t* end
    Py_ssize_t width
    uint64_t least


cdef int malformed() except -1:
    raise CorruptionError("a block is malformed")


cdef inline Py_ssize_t take_size(const uint8_t** at, const uint8_t* end) except -1:
    """Read a varint that counts bytes after it."""
    cdef Py_ssize_t size = take_varint(at, end)
    if size < 0 or size > end - at[0]:
        malformed()
    return size


cdef inline uint64_t as_integer(const uint8_t* data, Py_ssize_t width, int layout) noexcept:
    """Read `width` bytes, with room to read 8."""
    if layout == BIG:
        return load_be64(data) >> (64 - 8 * width)
    return load_le64(data) & (~<uint64_t>0 >> (64 - 8 * width))


cdef int count_entries(bytes block) except -1:
    if len(block) < SEAL_SIZE + 2:
        malformed()
    return span_of(block).data[SEAL_SIZE]


cdef inline int parse(bytes block, Parsed* b) except -1:
    b.count = count_entries(block)
    cdef const uint8_t* at = span_of(block).data + SEAL_SIZE + 2
    b.end = span_of(block).data + len(block)
    b.layout = at[-1]
    b.prefix.size = take_size(&at, b.end)
    b.prefix.data = at
    at += b.prefix.size
    cdef Py_ssize_t size = take_size(&at, b.end)
    if b.count + size > b.end - at:
        malformed()
    b.heads = at
    b.suffix = at + b.count
    b.suffixes_end = at = b.suffix + size
    cdef uint8_t least[8]
    if b.layout == VARYING:
        size = take_size(&at, b.end)
        b.length = at
        b.lengths_end = b.value = at + size
    elif b.layout == FIXED:
        b.width = take_size(&at, b.end)
        b.value = at
        if b.width * b.count != b.end - at:
            malformed()
    elif b.layout <= BIG and b.end - at >= 2:
        b.width, b.bits = at[0], at[1]
        if not 1 <= b.width <= 8 or b.bits > MAX_BITS:
            malformed()
        if b.end - at != 2 + b.width + (b.bits * b.count + 7) // 8:
            malformed()
        store_le64(least, 0)
        memcpy(least, at + 2, b.width)
        b.least = as_integer(least, b.width, b.layout)
        b.value = at + 2 + b.width
    else:
        malformed()
    return 0


cdef inline int next_head(Parsed* b, int i, Py_ssize_t* shared, Py_ssize_t* size) except -1:
    """Read entry i's head, and leave `b.suffix` at its suffix, which is within bounds."""
    cdef Py_ssize_t more
    cdef const uint8_t* at = b.suffix
    shared[0], size[0] = b.heads[i] >> 5, b.heads[i] & 31
    if shared[0] == LONG_SHARED:
        more = take_varint(&at, b.suffixes_end)
        if more < 0:
            malformed()
        shared[0] += more
    if size[0] == LONG_SIZE:
        size[0] += take_size(&at, b.suffixes_end)
    if size[0] > b.suffixes_end - at:
        malformed()
    b.suffix = at
    return 0


cdef inline int next_value(Parsed* b, int i, Found* out) except -1:
    """Read entry i's value. Those of a VARYING block must be read in turn."""
    cdef Py_ssize_t length, bit
    cdef const uint8_t* at
    cdef uint64_t number
    out.kind = INLINE
    if b.layout == VARYING:
        at = b.length
        length = take_varint(&at, b.lengths_end)
        if length < 0 or length >> 1 > b.end - b.value:
            malformed()
        out.kind = length & 1
        out.value = Span(b.value, length >> 1)
        b.length = at
        b.value += length >> 1
    elif b.layout == FIXED:
        out.value = Span(b.value + i * b.width, b.width)
    else:
        # The word that ends with the value's last byte: a block has over 8 bytes before its values.
        bit = (i + 1) * b.bits
        number = load_le64(b.value + ((bit + 7) >> 3) - 8) << (-bit & 7)
        number = b.least + (number >> 1 >> (63 - b.bits))
        if b.layout == BIG:
            store_be64(out.digits, number << (64 - 8 * b.width))
        else:
            store_le64(out.digits, number)
        out.value = Span(&out.digits[0], b.width)
    return 0


cdef inline Py_ssize_t order_of(Py_ssize_t shared, Py_ssize_t byte) noexcept:
    """Of codes that follow one code, those that share more with it, or go on lower, come first."""
    return 512 * shared - byte


cdef int find(bytes block, Span code, Found* found) except -1:
    """Search without rebuilding any code."""
    cdef Parsed b
    parse(block, &b)
    found.exact = False
    cdef Py_ssize_t matched = shared_prefix(code, b.prefix), shared, size, same
    if matched < b.prefix.size:
        found.rank = (
            b.count if matched < code.size and code.data[matched] > b.prefix.data[matched] else 0
        )
        return 0
    code = Span(code.data + matched, code.size - matched)
    matched = 0  # what `code` shares with the entry before, which is less than it
    cdef Py_ssize_t sought = order_of(0, code.data[0] if code.size else -1)
    cdef int i = 0, j
    while i < b.count:
        next_head(&b, i, &shared, &size)
        if not size or order_of(shared, b.suffix[0]) <= sought:
            if shared != matched:
                break
            same = shared_prefix(Span(code.data + matched, code.size - matched), Span(b.suffix, size))
            matched += same
            if matched == code.size:
                found.exact = same == size
                break
            if same < size and b.suffix[same] > code.data[matched]:
                break
            sought = order_of(matched, code.data[matched])
        b.suffix += size
        i += 1
    found.rank = i
    if found.exact:
        for j in range(0 if b.layout == VARYING else i, i + 1):
            next_value(&b, j, found)
    return 0


cpdef Entries unpack(bytes block, Entries out):
    """Add a block's entries to `out`, and return that."""
    cdef Parsed b
    parse(block, &b)
    cdef Found found
    cdef Py_ssize_t shared, size, previous = 0, previous_size = 0
    cdef uint8_t* code
    cdef int i
    for i in range(b.count):
        next_head(&b, i, &shared, &size)
        next_value(&b, i, &found)
        if shared > previous_size:
            malformed()
        previous_size = shared + size
        shared += b.prefix.size
        code = room(out.arena, shared + size)
        copy(code, <const uint8_t*>out.arena.data + previous if i else b.prefix.data, shared, i > 0)
        copy(code + shared, b.suffix, size, b.end - b.suffix >= 16)
        b.suffix += size
        previous = out.arena.size
        out.arena.size += shared + size
        finish_entry(out, shared + size, found.value, found.kind, 0)
    return out


cdef inline void copy(uint8_t* to, const uint8_t* source, Py_ssize_t size, bint roomy) noexcept:
    """Copy into a Buffer. Most sizes are small, and two words are cheaper than a call."""
    if roomy and size <= 16:
        store_le64(to, load_le64(source))
        store_le64(to + 8, load_le64(source + 8))
    else:
        memcpy(to, source, size)


# Writing

cdef struct Plan:
    Py_ssize_t count, prefix, suffixes, lengths, value_bytes
    Py_ssize_t width  # of all values, or -1
    uint64_t least[2]  # read as LITTLE and as BIG
    uint64_t most[2]
    int layout, bits
    Py_ssize_t size


cdef inline Py_ssize_t varint_size(uint64_t number) noexcept:
    return 1 if number < 128 else (70 - leading_zeros(number)) // 7


cdef inline Py_ssize_t suffix_cost(Py_ssize_t shared, Py_ssize_t size) noexcept:
    return (
        size
        + (varint_size(shared - LONG_SHARED) if shared >= LONG_SHARED else 0)
        + (varint_size(size - LONG_SIZE) if size >= LONG_SIZE else 0)
    )


cdef inline void plan_next(Plan* p, Entries entries, Py_ssize_t low, Py_ssize_t* shared) noexcept:
    """Extend the plan for entries[low:] by one entry, and note what its code shares."""
    cdef Py_ssize_t i = p.count, j
    cdef Span code = key_at(entries, low + i), value = value_at(entries, low + i)
    shared[i] = shared_prefix(key_at(entries, low + i - 1), code) if i else code.size
    if i == 0 or shared[i] < p.prefix:
        p.prefix = shared[0] = shared[i]
        p.suffixes = 0
        for j in range(i):
            p.suffixes += suffix_cost(
                shared[j] - p.prefix, entry(entries, low + j).key_size - shared[j]
            )
    p.suffixes += suffix_cost(shared[i] - p.prefix, code.size - shared[i])
    p.lengths += varint_size(2 * value.size + 1)
    p.value_bytes += value.size
    p.count += 1
    if entry(entries, low + i).kind != INLINE or (i and value.size != p.width):
        p.width = -1
    else:
        p.width = value.size

    cdef Py_ssize_t values, packed
    cdef uint64_t number
    cdef int order, bits
    if p.width < 0:
        p.layout, values = VARYING, varint_size(p.lengths) + p.lengths + p.value_bytes
    else:
        p.layout, values = FIXED, varint_size(p.width) + p.value_bytes
    if 1 <= p.width <= 8:
        for order in range(2):
            number = as_integer(value.data, p.width, LITTLE + order)
            p.least[order] = min(p.least[order], number) if i else number
            p.most[order] = max(p.most[order], number)
            number = p.most[order] - p.least[order]
            bits = 64 - leading_zeros(number) if number else 0
            packed = 2 + p.width + ((bits * p.count + 7) >> 3)
            if bits <= MAX_BITS and packed < values:
                p.layout, p.bits, values = LITTLE + order, bits, packed
    p.size = (
        SEAL_SIZE + 2 + varint_size(p.prefix) + p.prefix + varint_size(p.suffixes) + p.count
        + p.suffixes + values
    )


def fit(Entries entries not None, Py_ssize_t low, Py_ssize_t limit):
    """Where a block of at most `limit` bytes that starts at entries[low] ends. It may be empty."""
    cdef Py_ssize_t shared[MAX_COUNT]
    cdef Py_ssize_t unpacked = 0
    cdef Plan plan
    memset(&plan, 0, sizeof(Plan))
    while 0 <= low < entries.count - plan.count and plan.count < MAX_COUNT:
        unpacked += entry(entries, low + plan.count).key_size
        plan_next(&plan, entries, low, shared)
        if plan.size > limit or (unpacked > MAX_UNPACKED and plan.count > 4):
            return low + plan.count - 1
    return low + plan.count


def pack(Entries entries not None, Py_ssize_t low, Py_ssize_t high, bytes name not None):
    """The block of entries[low:high], sealed for the LMDB key `name`."""
    if not (0 <= low <= high <= entries.count and high - low <= MAX_COUNT):
        raise IndexError((low, high))
    cdef Py_ssize_t shared[MAX_COUNT]
    cdef Plan plan
    cdef Py_ssize_t i, size, extra
    cdef Span span
    memset(&plan, 0, sizeof(Plan))
    for i in range(low, high):
        plan_next(&plan, entries, low, shared)

    cdef Buffer out = Buffer.__new__(Buffer)
    room(out, plan.size + 32)  # all that follows fits, so pointers into it last
    out.data[SEAL_SIZE], out.data[SEAL_SIZE + 1] = plan.count, plan.layout
    out.size = SEAL_SIZE + 2
    append_varint(out, plan.prefix)
    if plan.prefix:
        append(out, Span(key_at(entries, low).data, plan.prefix))
    append_varint(out, plan.suffixes)
    cdef uint8_t* heads = out.data + out.size
    out.size += plan.count
    for i in range(plan.count):
        span = key_at(entries, low + i)
        extra, size = shared[i] - plan.prefix, span.size - shared[i]
        heads[i] = min(extra, <Py_ssize_t>LONG_SHARED) << 5 | min(size, <Py_ssize_t>LONG_SIZE)
        if extra >= LONG_SHARED:
            append_varint(out, extra - LONG_SHARED)
        if size >= LONG_SIZE:
            append_varint(out, size - LONG_SIZE)
        copy(out.data + out.size, span.data + shared[i], size, True)
        out.size += size

    if plan.layout >= LITTLE:
        pack_integers(entries, low, &plan, out)
    else:
        append_varint(out, plan.width if plan.layout == FIXED else plan.lengths)
        if plan.layout == VARYING:
            for i in range(low, high):
                append_varint(out, 2 * entry(entries, i).value_size + entry(entries, i).kind)
        for i in range(low, high):
            append(out, value_at(entries, i))
    store_le32(out.data, checksum(span_of(name), Span(out.data + SEAL_SIZE, out.size - SEAL_SIZE)))
    return bytes_of(contents(out))


cdef void pack_integers(Entries entries, Py_ssize_t low, Plan* plan, Buffer out) noexcept:
    cdef uint8_t* at = out.data + out.size
    cdef uint64_t least = plan.least[plan.layout - LITTLE], pending = 0
    cdef Py_ssize_t i
    cdef int held = 0
    at[0], at[1] = plan.width, plan.bits
    if plan.layout == BIG:
        store_be64(at + 2, least << (64 - 8 * plan.width))
    else:
        store_le64(at + 2, least)
    at += 2 + plan.width
    for i in range(low, low + plan.count):
        pending |= (as_integer(value_at(entries, i).data, plan.width, plan.layout) - least) << held
        held += plan.bits
        store_le64(at, pending)
        at += held >> 3
        pending >>= held & ~7
        held &= 7
    out.size = at - out.data + (held > 0)


def search(bytes block not None, bytes code not None):
    """`find` for Python: the rank of `code`, and its value and kind if it is there."""
    cdef Found found
    find(block, span_of(code), &found)
    return found.rank, (bytes_of(found.value), found.kind) if found.exact else None
