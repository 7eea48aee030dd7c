"""A block: up to 128 entries in key order, whose codes are front-coded bit by bit.

Read a code as a string of bits with endless zeros behind it. It repeats the code before it up to
its *branch*, the first bit in which the two differ, and where it has the 1. After the branch comes
its *tail*, which ends with the code's last 1. Neither of those two 1s is stored.

    widths      2 bytes, little-endian. From the low bit: the values' layout (2 bits), and the
                widths of `branch` (5 bits), `tail` (5) and `zeros` (4)
    base        varint: the least branch
    size        varint: the bytes of the heads and tails together
    heads       for each code but the first: its branch less `base`; `zeros`, the number of zero
                bytes that end it; and the length of its tail. High bit first, without gaps.
    tails       each without its last bit, straight after the heads
    values      see values.pyx

The page's directory holds the block's first code and its count. A search reads the heads alone, and
looks at a tail only where a code branches off just where the one sought does.

A code that is sought or packed must lie in a Buffer, as words are read from up to its last byte.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from keystore._blocks.entries cimport INLINE, Entry, copy_small, entry, key_at
from keystore._blocks.values cimport (
    FIXED, VARYING, ValuePlan, Values, bit_length, choose_layout, find_value, malformed, next_value,
    pack_values, parse_values, plan_values, take_size, varint_size,
)
from keystore._support.buffer cimport (
    append, contents, first_word, leading_zeros, load_be64, padded, put_varint, room, shared_prefix,
    span_of, store_be64, take_varint, trailing_zeros,
)

from keystore._errors import CorruptionError

cdef enum:
    FEW = 16  # a block of fewer entries may have twice the usual size
    CHUNK = 56  # bits that one load gives, wherever they start
    MAX_CODE_BITS = 22  # the width of any position within a code
    MAX_ZEROS_BITS = 8
    MAX_UNPACKED = 1 << 22  # bytes: long codes that differ only at the end pack very well
    SHORT_TAIL = 32  # bits. Where all tails are shorter, the codes mostly fit in a word.
    STRIDE = 16  # entries that planning adds between looks at the size, until it nears the limit

cdef extern from *:
    const uint64_t TOP "0x8000000000000000ULL"

cdef Buffer current = Buffer()  # the code that is being rebuilt. The GIL guards it.


cdef inline uint64_t take_bits(const uint8_t* data, Py_ssize_t position, Py_ssize_t count) noexcept:
    """Up to CHUNK bits, at the top of a word."""
    return load_be64(data + (position >> 3)) << (position & 7) & ~(~<uint64_t>0 >> count)


cdef inline uint64_t code_bits(Span code, Py_ssize_t position) noexcept:
    cdef Py_ssize_t left = 8 * code.size - position
    return take_bits(code.data, position, min(left, <Py_ssize_t>CHUNK)) if left > 0 else 0


cdef inline Py_ssize_t branch_of(Span earlier, Span code) noexcept:
    """The first bit in which two codes differ, or -1 if `code` does not have the 1 there."""
    cdef Py_ssize_t position = 0
    cdef uint64_t a, b
    while position < 8 * code.size:
        a, b = code_bits(earlier, position), code_bits(code, position)
        if a != b:
            return position + leading_zeros(a ^ b) if a < b else -1
        position += CHUNK
    return -1


cdef inline Py_ssize_t stored_bits(Py_ssize_t tail) noexcept:
    return tail - (tail > 0)


def front_coded_bits(list codes not None):
    """The bits that blocks would store of every second code, if it followed the one before it.

    A code that is not above that one counts whole.
    """
    cdef Py_ssize_t bits = 0, i, last
    cdef Span code
    for i in range(1, len(codes), 2):
        earlier, later = padded(span_of(<bytes?>codes[i - 1])), padded(span_of(<bytes?>codes[i]))
        code = contents(later)
        last = code.size - 1
        while last >= 0 and not code.data[last]:
            last -= 1
        if last >= 0:
            last = 8 * last + 7 - trailing_zeros(code.data[last])
            bits += stored_bits(last - max(branch_of(contents(earlier), code), 0))
    return bits


# Reading

cdef struct Parsed:
    const uint8_t* bits
    Py_ssize_t base, tails, end  # `tails` and `end` are positions in `bits`
    int width, branch_shift, zeros_shift  # of a head, and of its fields
    uint64_t tail_mask, zeros_mask
    int layout
    Span values


cdef inline int parse(Block* block, Parsed* b) except -1:
    cdef const uint8_t* at = block.data.data + 2
    cdef const uint8_t* end = block.data.data + block.data.size
    if block.data.size < 2 or block.count < 1:
        malformed()
    cdef int widths = at[-2] | at[-1] << 8
    cdef int branch = widths >> 2 & 31, tail = widths >> 7 & 31, zeros = widths >> 12
    b.base = take_varint(&at, end)
    b.end = 8 * take_size(&at, end)
    b.layout, b.bits, b.width = widths & 3, at, branch + zeros + tail
    b.branch_shift, b.zeros_shift = zeros + tail, tail
    b.tail_mask, b.zeros_mask = (<uint64_t>1 << tail) - 1, (<uint64_t>1 << zeros) - 1
    b.tails = <Py_ssize_t>b.width * (block.count - 1)
    b.values = Span(at + b.end // 8, end - at - b.end // 8)
    if not 1 <= branch <= MAX_CODE_BITS or tail > MAX_CODE_BITS or zeros > MAX_ZEROS_BITS:
        malformed()
    if not 0 <= b.base < 1 << MAX_CODE_BITS or b.tails > b.end:
        malformed()
    return 0


cdef inline uint64_t head_at(Parsed* b, Py_ssize_t position) noexcept:
    return load_be64(b.bits + (position >> 3)) << (position & 7) >> (64 - b.width)


cdef inline Py_ssize_t size_of(Parsed* b, uint64_t head) noexcept:
    """A code's bytes."""
    cdef Py_ssize_t last_one = b.base + (head >> b.branch_shift) + (head & b.tail_mask)
    return (last_one >> 3) + 1 + (head >> b.zeros_shift & b.zeros_mask)


cdef inline uint64_t tail_bits(Parsed* b, Py_ssize_t position, Py_ssize_t left) noexcept:
    """The next CHUNK bits of a tail that has `left` more, with its last 1 and the zeros behind."""
    if left > CHUNK:
        return take_bits(b.bits, position, CHUNK)
    return take_bits(b.bits, position, left - 1) | TOP >> (left - 1) if left > 0 else 0


cdef inline Py_ssize_t start_with_first(Block* block) except -1:
    """Make the first code the current one, and return its size."""
    current.size = 0
    append(current, block.prefix)
    append(current, block.rest)
    return current.size


cdef inline Py_ssize_t branch_from_first(Block* block, Span code) noexcept:
    """As `branch_of`, from the block's first code, which is stored in two parts."""
    cdef Py_ssize_t size = block.prefix.size
    if shared_prefix(block.prefix, code) < size:
        return branch_of(block.prefix, code)
    cdef Py_ssize_t branch = branch_of(block.rest, Span(code.data + size, code.size - size))
    return branch if branch < 0 else 8 * size + branch


cdef int find(Block* block, Span code, Found* found) except -1:
    """Search for a code that is not below the first, without rebuilding any other."""
    cdef Parsed b
    cdef Values values
    parse(block, &b)
    cdef Py_ssize_t size = block.prefix.size + block.rest.size
    # `code` is above the entry before the next head, and `matched` is where it branches from that.
    cdef Py_ssize_t matched = branch_from_first(block, code)
    cdef Py_ssize_t at = 0, position = b.tails, tail, done
    cdef uint64_t head = 0, later, ours, theirs
    cdef int rank = 0
    while matched >= 0:
        # Codes that branch later than `code` does are less than it.
        later = <uint64_t>max(matched - b.base + 1, 0) << b.branch_shift
        rank += 1
        while at < b.tails:
            head = head_at(&b, at)
            if head < later:
                break
            position += stored_bits(head & b.tail_mask)
            at += b.width
            rank += 1
        found.rank, found.exact = rank, False
        if at == b.tails or b.base + <Py_ssize_t>(head >> b.branch_shift) < matched:
            return 0
        tail, done = head & b.tail_mask, 0
        if position + stored_bits(tail) > b.end:
            malformed()
        while True:
            ours = code_bits(code, matched + 1 + done)
            theirs = tail_bits(&b, position + done, tail - done)
            if ours < theirs:
                return 0
            if ours > theirs:
                matched += 1 + done + leading_zeros(ours ^ theirs)
                break
            done += CHUNK
            if done >= tail and matched + 1 + done >= 8 * code.size:
                matched, size = -1, size_of(&b, head)
                break
        position += stored_bits(tail)
        at += b.width
    # The two have the same bits, and can differ only in how many zero bytes end them.
    found.rank, found.exact = rank + (code.size > size), code.size == size
    if found.exact:
        parse_values(b.values, block.count, b.layout, &values)
        find_value(&values, found)
    return 0


cdef inline void put_bits(uint8_t* code, Py_ssize_t position, uint64_t bits) noexcept:
    """Replace a code's bits from `position` to the end of that word."""
    cdef uint64_t kept = code[position >> 3] & (0xFF00 >> (position & 7))
    store_be64(code + (position >> 3), kept << 56 | bits >> (position & 7))


cdef inline bint unpack_short(
    Parsed* b, const Values* values, uint64_t word, Py_ssize_t size, int low, int high, Entries out
) except -1:
    """`unpack_slice` in one register, from the first code. False if a code is longer than that.

    Dense keys have many short entries, so their sweeps and scans spend most of their time here.
    """
    cdef Entry* index = entry(out, out.count)
    cdef Py_ssize_t width = values.width, position = b.tails, branch, tail
    cdef uint8_t* at = room(out.arena, 16 * (high - low))
    cdef const uint8_t* arena = out.arena.data
    cdef const uint8_t* value = values.value
    cdef uint64_t head, bits
    cdef int i
    for i in range(high):
        if i:
            head = head_at(b, <Py_ssize_t>(i - 1) * b.width)
            branch, tail = b.base + (head >> b.branch_shift), head & b.tail_mask
            size = size_of(b, head)
            if size > 8 or position + stored_bits(tail) > b.end:
                return False
            bits = TOP | take_bits(b.bits, position, stored_bits(tail)) >> 1 | TOP >> tail
            word = word & ~(~<uint64_t>0 >> branch) | bits >> branch
            position += stored_bits(tail)
        if i >= low:
            store_be64(at, word)
            memcpy(at + size, value + i * width, 8)
            index[i - low] = Entry(at - arena, size, width, 0, INLINE)
            at += size + width
    out.arena.size = at - arena
    out.count += high - low
    return True


cdef int unpack_slice(Block* block, int low, int high, Entries out) except -1:
    """Add entries [low:high] to `out`. If this raises, `out` is as it was."""
    cdef Parsed b
    cdef Values values
    cdef Found found
    parse(block, &b)
    parse_values(b.values, block.count, b.layout, &values)
    high = min(high, block.count)
    if not 0 <= low < high:
        return 0
    cdef Entry* index = <Entry*>room(out.index, (out.count + high - low) * sizeof(Entry))
    index += out.count
    cdef Buffer arena = out.arena
    cdef Py_ssize_t size = start_with_first(block), position = b.tails, at = arena.size
    cdef Py_ssize_t valid = size  # the bytes of `current` that are right, zeros at the end included
    cdef Py_ssize_t limit = at + MAX_UNPACKED + block.data.size, branch, tail, done
    cdef Py_ssize_t spare = max(block.data.size, 8)  # enough for any value
    cdef uint8_t* code = current.data
    cdef uint64_t head
    cdef int i
    if b.layout == FIXED and values.width <= 8 and b.tail_mask < SHORT_TAIL and size <= 8:
        if unpack_short(&b, &values, first_word(Span(code, size)), size, low, high, out):
            return 0
    for i in range(high):
        if i:
            head = head_at(&b, <Py_ssize_t>(i - 1) * b.width)
            branch, tail = b.base + (head >> b.branch_shift), head & b.tail_mask
            size = size_of(&b, head)
            if position + stored_bits(tail) > b.end:
                malformed()
            if size + 16 >= current.capacity:
                current.size = 0
                code = room(current, size + 16)
            if branch >> 3 >= valid:
                memset(code + valid, 0, (branch >> 3) + 1 - valid)
            valid = (branch >> 3) + 8
            if tail <= CHUNK:
                put_bits(
                    code, branch,
                    TOP | take_bits(b.bits, position, stored_bits(tail)) >> 1 | TOP >> tail,
                )
            else:
                put_bits(code, branch, TOP)
                done = 0
                while done < tail:
                    put_bits(code, branch + 1 + done, tail_bits(&b, position + done, tail - done))
                    valid = ((branch + 1 + done) >> 3) + 8
                    done += CHUNK
            if size > valid:
                memset(code + valid, 0, size - valid)
            position += stored_bits(tail)
        if i >= low or b.layout == VARYING:
            next_value(&values, i, &found)
        if i >= low:
            if at + size + spare >= arena.capacity:
                if at > limit:
                    malformed()
                room(arena, at - arena.size + size + spare)
            copy_small(arena.data + at, code, size, True)
            if found.value.size <= 8:
                memcpy(arena.data + at + size, found.value.data, 8)
            else:
                memcpy(arena.data + at + size, found.value.data, found.value.size)
            index[i - low] = Entry(at, size, found.value.size, 0, found.kind)
            at += size + found.value.size
    arena.size = at
    out.count += high - low
    return 0


# Writing

cdef struct Head:
    const uint8_t* code
    Py_ssize_t branch, tail, zeros


cdef struct Plan:
    ValuePlan values
    Py_ssize_t least, most  # of the branches
    uint64_t tails, zeros  # all of them, joined by bitwise or
    Py_ssize_t tail_bits, code_bytes  # of all tails, and of those and the heads together
    int branch_width, tail_width, zeros_width


cdef inline int plan_more(
    Plan* plan, Entries entries, Py_ssize_t low, Py_ssize_t count, Head* heads
) except -1:
    """Extend the plan for entries[low:] by so many entries."""
    cdef Py_ssize_t start = plan.values.count, i, branch, last, tail
    plan_values(&plan.values, entries, low + start, count)
    cdef Py_ssize_t least = plan.least, most = plan.most, tail_bits = plan.tail_bits
    cdef uint64_t tails = plan.tails, zeros = plan.zeros
    cdef const Entry* index = entry(entries, low)
    cdef const uint8_t* arena = entries.arena.data
    cdef Span code = key_at(entries, low + max(start - 1, 0)), earlier
    cdef uint64_t word = first_word(code), earlier_word
    for i in range(max(start, 1), start + count):
        earlier, earlier_word = code, word
        code = Span(arena + index[i].offset, index[i].key_size)
        word = first_word(code)
        if word > earlier_word:
            branch = leading_zeros(word ^ earlier_word)
        elif (branch := branch_of(earlier, code)) < 0:
            raise CorruptionError("codes are out of order")
        last = code.size - 1
        while not code.data[last]:
            last -= 1
        tail = 8 * last + 7 - trailing_zeros(code.data[last]) - branch
        heads[i] = Head(code.data, branch, tail, code.size - 1 - last)
        least, most = min(least, branch) if i > 1 else branch, max(most, branch)
        tails |= tail
        zeros |= code.size - 1 - last
        tail_bits += stored_bits(tail)
    plan.least, plan.most, plan.tail_bits = least, most, tail_bits
    plan.tails, plan.zeros = tails, zeros
    return 0


cdef inline Py_ssize_t planned_size(Plan* p) noexcept:
    p.branch_width = bit_length((p.most - p.least) | 1)
    p.tail_width, p.zeros_width = bit_length(p.tails), bit_length(p.zeros)
    cdef Py_ssize_t heads = (p.branch_width + p.tail_width + p.zeros_width) * (p.values.count - 1)
    p.code_bytes = (heads + p.tail_bits + 7) >> 3
    return (
        2 + varint_size(p.least) + varint_size(p.code_bytes) + p.code_bytes
        + choose_layout(&p.values)
    )


cdef struct BitWriter:
    uint8_t* at
    uint64_t pending
    Py_ssize_t held


cdef inline void write_bits(BitWriter* w, uint64_t bits, Py_ssize_t count) noexcept:
    """Write the top `count` bits of a word, at most CHUNK, whose other bits are zero."""
    w.pending |= bits >> w.held
    w.held += count
    store_be64(w.at, w.pending)
    w.at += w.held >> 3
    w.pending <<= w.held & ~7
    w.held &= 7


cdef int pack(
    Entries entries, Py_ssize_t low, Py_ssize_t high, Py_ssize_t size, Py_ssize_t limit, Buffer out
) except -1:
    """Add a block of about `size` bytes, and at most `limit`, from the start of entries[low:high].

    Return how many entries it took. That is 0 if not even one fits.
    """
    cdef Head heads[MAX_COUNT]
    cdef Plan plan, fitting
    cdef Py_ssize_t stride = STRIDE, most = min(high - low, <Py_ssize_t>MAX_COUNT), i, count
    memset(&plan, 0, sizeof(Plan))
    while plan.values.count < most:
        fitting = plan
        plan_more(&plan, entries, low, min(stride, most - plan.values.count), heads)
        count = plan.values.count
        if planned_size(&plan) > (
            limit if count == 1 else min(limit, 2 * size if count < FEW else size)
        ):
            plan = fitting
            if stride == 1:
                break
            stride //= 4
    count = plan.values.count
    if not count:
        return 0
    if (plan.most | plan.tails) >> MAX_CODE_BITS or plan.zeros_width > MAX_ZEROS_BITS:
        raise CorruptionError("a code is longer than that of any key")

    cdef uint8_t* at = room(out, planned_size(&plan))
    cdef int width = plan.branch_width + plan.zeros_width + plan.tail_width
    cdef int widths = (
        plan.values.layout | plan.branch_width << 2 | plan.tail_width << 7 | plan.zeros_width << 12
    )
    at[0], at[1] = widths & 255, widths >> 8
    at = put_varint(put_varint(at + 2, plan.least), plan.code_bytes)
    cdef BitWriter writer = BitWriter(at, 0, 0)
    cdef Py_ssize_t position, left
    cdef uint64_t head
    cdef const uint8_t* code
    cdef Py_ssize_t base = plan.least
    cdef int zeros_width = plan.zeros_width, tail_width = plan.tail_width
    for i in range(1, count):
        head = (heads[i].branch - base) << zeros_width | heads[i].zeros
        write_bits(&writer, (head << tail_width | heads[i].tail) << (64 - width), width)
    for i in range(1, count):
        code, position = heads[i].code, heads[i].branch + 1
        left = stored_bits(heads[i].tail)
        while left > CHUNK:
            write_bits(&writer, take_bits(code, position, CHUNK), CHUNK)
            position += CHUNK
            left -= CHUNK
        write_bits(&writer, take_bits(code, position, left), left)
    out.size = pack_values(entries, low, &plan.values, at + plan.code_bytes) - out.data
    return count
