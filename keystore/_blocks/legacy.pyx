"""Reading a block of format 1, which is a record of its own. Such blocks stay until rewritten.

It has up to 255 entries in key order, whose codes are front-coded by whole bytes:

    seal            4 bytes (seal.pyx)
    count           1 byte
    layout          1 byte: how the values are laid out, plus 128 if the first code is the prefix
    prefix          varint size, then the bytes that all codes start with
    tails' size     varint
    heads           a byte an entry: 3 bits `shared`, 5 bits `size`
    firsts          a byte an entry
    tails           an entry: [varint size - 31], then `size` bytes: [varint shared - 7], the rest
    values          see values.pyx

After the prefix, a code repeats `shared` bytes of the one before, which is all that the two share,
and goes on with its first byte and its rest. A field of all ones in a head says that a varint holds
the remainder. Heads and firsts stand apart, so that a search passes over eight entries at a time.
"""

from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

from keystore._blocks.entries cimport Entry, copy_small
from keystore._blocks.values cimport (
    VARYING, Values, find_value, malformed, next_value, parse_values, take_size,
)
from keystore._support.buffer cimport (
    Buffer, load_le64, room, shared_prefix, take_varint, trailing_zeros,
)
from keystore._support.seal cimport SEAL_SIZE

cdef enum:
    BARE = 128  # in `layout`
    LONG_SHARED = 7
    LONG_SIZE = 31
    MAX_UNPACKED = 1 << 18  # bytes of codes: long ones that differ only at the end pack very well
    FEW = 4  # entries that a block may hold whatever they unpack to

cdef extern from *:
    const uint64_t ONES "0x0101010101010101ULL"


cdef struct Parsed:
    int count
    bint bare
    Span prefix
    const uint8_t* heads
    const uint8_t* tail  # the next one to read
    const uint8_t* tails_end
    const uint8_t* end
    Values values


cdef inline int parse(Span block, Parsed* b) except -1:
    if block.size < SEAL_SIZE + 2:
        malformed()
    b.count = block.data[SEAL_SIZE]
    cdef int layout = block.data[SEAL_SIZE + 1]
    cdef const uint8_t* at = block.data + SEAL_SIZE + 2
    b.end = block.data + block.size
    b.bare = layout >= BARE and b.count > 0
    b.prefix.size = take_size(&at, b.end)
    b.prefix.data = at
    at += b.prefix.size
    cdef Py_ssize_t size = take_size(&at, b.end)
    if 2 * b.count + size > b.end - at:
        malformed()
    b.heads = at
    b.tail = at + 2 * b.count
    b.tails_end = at = b.tail + size
    return parse_values(Span(at, b.end - at), b.count, layout & ~BARE, &b.values)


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
    cdef int i = 1 if b.bare and code.size else 0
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
        find_value(&b.values, found)
    return 0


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
        if i >= low or b.values.layout == VARYING:
            next_value(&b.values, i, &found)
        size = shared + 1 + rest.size
        room(arena, at - arena.size + size + block.size)
        code = arena.data + at
        if i > low:  # until then, each code is built over the one before
            copy_small(code, arena.data + previous, shared, True)
        code[shared] = b.heads[b.count + i]
        copy_small(code + shared + 1, rest.data, rest.size, b.end - rest.data >= 16)
        if b.bare and not i:
            size = shared
        if i >= low:
            memcpy(code + size, found.value.data, found.value.size)
            index[i - low] = Entry(at, size, found.value.size, 0, found.kind)
            previous = at
            at += size + found.value.size
    arena.size = at
    out.count += max(high - low, 0)
    return 0
