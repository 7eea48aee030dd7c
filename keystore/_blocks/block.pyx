"""A block: up to 255 entries in key order, their codes front-coded, in one sealed record.

    seal            4 bytes (seal.pyx)
    count           1 byte
    layout          1 byte: how the values are laid out, plus 128 if the first code is the prefix
    prefix          varint size, then the bytes that all codes start with
    tails' size     varint
    heads           a byte an entry: 3 bits `shared`, 5 bits `size`
    firsts          a byte an entry
    tails           an entry: [varint size - 31], then `size` bytes: [varint shared - 7] and the rest
    values

After the prefix, a code repeats `shared` bytes of the one before, which is all that the two share,
and goes on with its first byte and its rest. A field of all ones in a head says that a varint holds
the remainder. Heads and firsts stand apart, so that a search passes over eight entries at a time.

    VARYING       varint size of the lengths; a varint an entry, 2 * length + (1 if large); values
    FIXED         varint width; values
    LITTLE, BIG   width (1 to 8) and bits (0 to 56), a byte each; the least value; then each
                  value less that, in `bits` bits, low bit first. Values are read as unsigned
                  integers of that byte order. Row numbers and offsets shrink so.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memmove, memset

from keystore._blocks.entries cimport INLINE, Entry, entry, key_at, value_at
from keystore._support.seal cimport SEAL_SIZE, checksum
from keystore._support.buffer cimport (
    Buffer, append, append_varint, bytes_of, contents, leading_zeros, load_be64, load_le64, room,
    shared_prefix, span_of, store_be64, store_le32, store_le64, take_varint, trailing_zeros,
)

from keystore._errors import CorruptionError

cdef enum:
    VARYING = 0
    FIXED = 1
    LITTLE = 2
    BIG = 3
    BARE = 128  # in `layout`
    MAX_COUNT = 255
    MAX_BITS = 56
    LONG_SHARED = 7
    LONG_SIZE = 31
    MAX_UNPACKED = 1 << 18  # bytes of codes: long ones that differ only at the end pack very well
    FEW = 4  # entries that a block may hold whatever they unpack to

cdef extern from *:
    const uint64_t ONES "0x0101010101010101ULL"


# Reading

cdef struct Parsed:
    int count, layout, bits
    bint bare
    Span prefix
    const uint8_t* heads
    const uint8_t* tail  # the next one to read
    const uint8_t* tails_end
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


cdef int count_entries(Span block) except -1:
    if block.size < SEAL_SIZE + 2:
        malformed()
    return block.data[SEAL_SIZE]


cdef inline int parse(Span block, Parsed* b) except -1:
    b.count = count_entries(block)
    cdef const uint8_t* at = block.data + SEAL_SIZE + 2
    b.end = block.data + block.size
    b.layout, b.bare = at[-1] & ~BARE, at[-1] >= BARE and b.count > 0
    b.prefix.size = take_size(&at, b.end)
    b.prefix.data = at
    at += b.prefix.size
    cdef Py_ssize_t size = take_size(&at, b.end)
    if 2 * b.count + size > b.end - at:
        malformed()
    b.heads = at
    b.tail = at + 2 * b.count
    b.tails_end = at = b.tail + size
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


cdef inline Py_ssize_t next_code(Parsed* b, int i, Span* rest) except -1:
    """Step over entry i's tail. Return `shared`, and give the rest, which is within bounds."""
    cdef Py_ssize_t shared = b.heads[i] >> 5, size = b.heads[i] & 31, more
    cdef const uint8_t* at = b.tail
    if size == LONG_SIZE:
        size += take_size(&at, b.tails_end)
    if size > b.tails_end - at:
        malformed()
    b.tail = at + size
    if shared == LONG_SHARED:
        more = take_varint(&at, b.tail)
        if more < 0:
            malformed()
        shared += more
    rest[0] = Span(at, b.tail - at)
    return shared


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


cdef inline int pass_over(Parsed* b, int i, Py_ssize_t matched, uint8_t byte) except -1:
    """From entry i, pass those whose head and first byte show them to be less than the code sought.

    That code shares `matched` bytes with the entry before i, and goes on with `byte`. An entry is
    less if it shares more, or as much with a lower first byte. Each byte of a word is one entry.
    """
    cdef uint64_t heads, firsts, sizes, reached, stops
    cdef uint64_t bytes_ = ONES * byte, floor = ONES * (128 - matched)
    cdef Py_ssize_t passed = 0
    while i + 8 <= b.count:
        heads, firsts = load_le64(b.heads + i), load_le64(b.heads + b.count + i)
        reached = (firsts | 128 * ONES) - (bytes_ & 127 * ONES)
        reached = ((firsts & ~bytes_) | (~(firsts ^ bytes_) & reached)) >> 7 & ONES
        sizes = heads & 31 * ONES
        stops = ~((heads >> 5 & 7 * ONES) + floor - reached) | (sizes + (128 - LONG_SIZE) * ONES)
        stops &= 128 * ONES
        if stops:
            passed += ((sizes & (((stops & -stops) >> 7) - 1)) * ONES) >> 56
            i += trailing_zeros(stops) >> 3
            break
        passed += (sizes * ONES) >> 56
        i += 8
    if passed > b.tails_end - b.tail:
        malformed()
    b.tail += passed
    return i


cdef int find(Span block, Span code, Found* found) except -1:
    """Search without rebuilding any code."""
    cdef Parsed b
    parse(block, &b)
    found.exact = False
    cdef Py_ssize_t matched = shared_prefix(code, b.prefix), shared, same
    if matched < b.prefix.size:
        found.rank = (
            b.count if matched < code.size and code.data[matched] > b.prefix.data[matched] else 0
        )
        return 0
    code = Span(code.data + matched, code.size - matched)
    matched = 0  # what `code` shares with the entry before, which is less than it
    cdef Span rest
    cdef int i = 1 if b.bare and code.size else 0, j
    cdef uint8_t first
    found.exact = b.bare and code.size == 0
    while matched < code.size:
        if matched < LONG_SHARED:
            i = pass_over(&b, i, matched, code.data[matched])
        if i == b.count:
            break
        shared, first = next_code(&b, i, &rest), b.heads[b.count + i]
        if shared < matched or (shared == matched and first > code.data[matched]):
            break
        if shared == matched and first == code.data[matched]:
            matched += 1
            same = shared_prefix(Span(code.data + matched, code.size - matched), rest)
            matched += same
            if matched == code.size:
                found.exact = same == rest.size
                break
            if same < rest.size and rest.data[same] > code.data[matched]:
                break
        i += 1
    found.rank = i
    if found.exact:
        for j in range(0 if b.layout == VARYING else i, i + 1):
            next_value(&b, j, found)
    return 0


def unpack(bytes block not None, Entries out not None):
    """Add a block's entries to `out`, and return that."""
    unpack_slice(span_of(block), 0, MAX_COUNT, out)
    return out


cdef int unpack_slice(Span block, int low, int high, Entries out) except -1:
    """Add entries [low:high] to `out`. If this raises, `out` is as it was."""
    cdef Parsed b
    parse(block, &b)
    high = min(high, b.count)
    cdef Entry* index = <Entry*>room(out.index, (out.count + max(high - low, 0)) * sizeof(Entry))
    index += out.count
    cdef Buffer arena = out.arena
    cdef Found found
    cdef Span rest
    cdef Py_ssize_t shared, size = b.prefix.size, previous = arena.size, at = arena.size
    cdef Py_ssize_t limit = at + MAX_UNPACKED + (FEW + 1) * block.size
    cdef uint8_t* code
    cdef int i
    memcpy(room(arena, size), b.prefix.data, size)
    for i in range(high):
        shared = b.prefix.size + next_code(&b, i, &rest)
        if shared > size or at > limit:
            malformed()
        if i >= low or b.layout == VARYING:
            next_value(&b, i, &found)
        size = shared + 1 + rest.size
        room(arena, at - arena.size + size + block.size)
        code = arena.data + at
        if i > low:  # until then, each code is built over the one before
            copy(code, arena.data + previous, shared, True)
        code[shared] = b.heads[b.count + i]
        copy(code + shared + 1, rest.data, rest.size, b.end - rest.data >= 16)
        if b.bare and not i:
            size = shared
        if i >= low:
            if b.layout >= LITTLE:
                memcpy(code + size, &found.digits[0], 8)
            else:
                copy(code + size, found.value.data, found.value.size, b.end - found.value.data >= 16)
            index[i - low] = Entry(at, size, found.value.size, 0, found.kind)
            previous = at
            at += size + found.value.size
    arena.size = at
    out.count += max(high - low, 0)
    return 0


cdef inline void copy(uint8_t* to, const uint8_t* source, Py_ssize_t size, bint roomy) noexcept:
    """Copy into a Buffer. Most sizes are small, and a fixed one needs no call."""
    if roomy and size <= 16:
        memmove(to, source, 16)
    else:
        memcpy(to, source, size)


# Writing

cdef struct Plan:
    Py_ssize_t count, prefix, tails, lengths, value_bytes
    Py_ssize_t width  # of all values, or -1
    uint64_t least[2]  # read as LITTLE and as BIG
    uint64_t most[2]
    int layout, bits
    Py_ssize_t size


cdef inline Py_ssize_t varint_size(uint64_t number) noexcept:
    return 1 if number < 128 else (70 - leading_zeros(number)) // 7


cdef inline Py_ssize_t size_field(Py_ssize_t shared, Py_ssize_t suffix) noexcept:
    """An entry's `size`, if its code has `suffix` bytes after those it shares."""
    return max(suffix - 1, 0) + (varint_size(shared - LONG_SHARED) if shared >= LONG_SHARED else 0)


cdef inline Py_ssize_t tail_cost(Py_ssize_t shared, Py_ssize_t suffix) noexcept:
    cdef Py_ssize_t size = size_field(shared, suffix)
    return size + (varint_size(size - LONG_SIZE) if size >= LONG_SIZE else 0)


cdef inline void plan_next(Plan* p, Entries entries, Py_ssize_t low, Py_ssize_t* shared) noexcept:
    """Extend the plan for entries[low:] by one entry, and note what its code shares."""
    cdef Py_ssize_t i = p.count, j
    cdef Span code = key_at(entries, low + i), value = value_at(entries, low + i)
    shared[i] = shared_prefix(key_at(entries, low + i - 1), code) if i else code.size
    if i == 0 or shared[i] < p.prefix:
        p.prefix = shared[0] = shared[i]
        p.tails = 0
        for j in range(i):
            p.tails += tail_cost(
                shared[j] - p.prefix, entry(entries, low + j).key_size - shared[j]
            )
    p.tails += tail_cost(shared[i] - p.prefix, code.size - shared[i])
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
        SEAL_SIZE + 2 + varint_size(p.prefix) + p.prefix + varint_size(p.tails) + 2 * p.count
        + p.tails + values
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
        if plan.size > limit or (unpacked > MAX_UNPACKED and plan.count > FEW):
            return low + plan.count - 1
    return low + plan.count


def pack(Entries entries not None, Py_ssize_t low, Py_ssize_t high, bytes name not None):
    """The block of entries[low:high], sealed for the LMDB key `name`."""
    if not (0 <= low <= high <= entries.count and high - low <= MAX_COUNT):
        raise IndexError((low, high))
    cdef Py_ssize_t shared[MAX_COUNT]
    cdef Plan plan
    cdef Py_ssize_t i, size, extra, suffix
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
    append_varint(out, plan.tails)
    cdef uint8_t* heads = out.data + out.size
    out.size += 2 * plan.count
    for i in range(plan.count):
        span = key_at(entries, low + i)
        extra, suffix = shared[i] - plan.prefix, span.size - shared[i]
        size = size_field(extra, suffix)
        heads[i] = min(extra, <Py_ssize_t>LONG_SHARED) << 5 | min(size, <Py_ssize_t>LONG_SIZE)
        if size >= LONG_SIZE:
            append_varint(out, size - LONG_SIZE)
        if extra >= LONG_SHARED:
            append_varint(out, extra - LONG_SHARED)
        if suffix:
            heads[plan.count + i] = span.data[shared[i]]
            copy(out.data + out.size, span.data + shared[i] + 1, suffix - 1, True)
            out.size += suffix - 1
        else:  # which only the first of ascending codes can be
            heads[plan.count + i] = 0
            out.data[SEAL_SIZE + 1] |= BARE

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
    """`find` for tests: the rank of `code`, and its value and kind if it is there."""
    cdef Found found
    find(span_of(block), span_of(code), &found)
    return found.rank, (bytes_of(found.value), found.kind) if found.exact else None
