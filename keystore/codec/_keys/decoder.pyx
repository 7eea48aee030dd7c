"""The `context` codec's decoder. range_coder.pyx has the arithmetic.

Each step of one key waits for the step before, so many keys are decoded side by side, in *lanes*.
In each *round*, every lane decodes one symbol.

A lane stands for a run of neighbouring codes whose keys have agreed so far, and decodes the first
of them. While the last one lies in the same symbol's interval, so do all between. When it does not,
the codes beyond that interval *part* from the lane, and get a new one that takes the step again.
Sorted codes start in a single lane, so a prefix that keys share is decoded only once. Unsorted
codes start in a lane each.

Whatever the codes and their order, every read lies within a padded copy of a code, and every
write within the `pitch` bytes that its key was given.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from keystore._support.buffer cimport leading_zeros, store_le32, trailing_zeros
from keystore.codec._keys.kernel cimport LANES, not_a_code, reserve
from keystore.codec._keys.rows cimport END, EXPANSION, UNPADDED, Favourite, Table

from keystore._errors import InvalidError

cdef extern from "keystore/codec/_keys/decoder.h" nogil:
    enum:
        SWEEP

    ctypedef struct Lanes:
        uint32_t* low
        uint32_t* width
        uint32_t* state
        uint32_t* shift
        uint32_t* near
        uint32_t* near_end
        uint32_t* far
        uint32_t* far_end
        uint32_t* first
        uint32_t* last
        size_t* out

    ctypedef struct Step:
        uint32_t* low
        uint32_t* width
        uint32_t* state
        uint32_t* shift
        uint32_t* limit
        uint32_t* symbol
        bint shared
        uint64_t parting, special

    uint32_t window(const uint8_t* scratch, uint32_t start, uint32_t end, uint32_t shift)
    void narrow_lane(Lanes*, size_t i, uint32_t amount, uint32_t width)
    int step_portable(Lanes*, size_t, size_t, const Table*, uint8_t*, size_t, Step*)
    int step_avx2(Lanes*, size_t, size_t, const Table*, uint8_t*, size_t, Step*)

cdef enum:
    PADDING = 4  # zeros behind the copy of a code
    PIECE = 32  # prefixes are copied in pieces of this size, of which `pitch` is a multiple
    FIRST_PITCH = 192
    GUESSING = 2  # the most lanes for which it pays to try the likeliest symbol first
    NARROW = 16  # with fewer lanes than this, a round takes about as long however many they are
    FAN_OUT = 8  # the most lanes into which parting codes are then spread


cdef struct Batch:
    Lanes lanes
    size_t active, round
    size_t waiting  # codes that have no lane of their own yet
    uint8_t* scratch  # the padded codes, and then the keys
    size_t pitch  # the bytes that an unfinished key has room for
    size_t free  # where the next key's room starts
    uint32_t codes[LANES + 1]  # where each code starts
    size_t keys[LANES]  # where each key starts


cdef int decode(
    Rows rows, Span* spans, int count, Buffer scratch, bint ascending, bint vectors
) except -1 nogil:
    """Replace each code by its key, which lives in `scratch`."""
    cdef Batch b
    cdef Step step
    cdef size_t lane, size, headroom = FIRST_PITCH  # bytes that every lane may still write
    cdef const Table* table = &rows.table
    cdef int i
    if not count:
        return 0
    copy_codes(&b, spans, count, scratch)
    for i in range(1 if ascending else count):
        lane = add_lane(&b, i, count - 1 if ascending else i, 0)
        b.lanes.low[lane] = b.lanes.shift[lane] = 0
        b.lanes.width[lane], b.lanes.state[lane] = <uint32_t>-1, table.start

    while b.active:
        if not headroom:
            headroom = make_headroom(&b, spans, scratch)
        headroom -= 1
        if b.active <= GUESSING:
            size = 0
            for lane in range(b.active):
                size = max(size, follow_favourites(&b, lane, table, headroom))
            headroom -= size
        # From the last lanes to the first, since lanes are added at the end and replaced from it.
        lane, step.shared = b.active, b.waiting != 0
        while lane:
            size = (lane - 1) % SWEEP + 1
            lane -= size
            if vectors:
                i = step_avx2(&b.lanes, lane, size, table, b.scratch, b.round, &step)
            else:
                i = step_portable(&b.lanes, lane, size, table, b.scratch, b.round, &step)
            if i < 0:
                not_a_code()
            while step.parting:
                part(&b, lane, trailing_zeros(step.parting), &step)
                step.parting &= step.parting - 1
            while step.special:
                i = 63 - leading_zeros(step.special)
                step.special ^= <uint64_t>1 << i
                if step.symbol[i] == END:
                    finish(&b, lane + i, spans)
                else:
                    choose_byte(&b, lane + i, &rows.first_byte[step.symbol[i] - END])
        b.round += 1
    for i in range(count):
        spans[i].data = b.scratch + b.keys[i]
    return 0


cdef int too_long() except -1 with gil:
    raise InvalidError("codes of 2 GiB or more are too long to decode at once")


cdef inline int copy_codes(Batch* b, const Span* codes, int count, Buffer scratch) except -1 nogil:
    cdef size_t size = 0, at = 0, middle
    cdef const uint8_t* code
    cdef uint8_t* copy
    cdef int i
    for i in range(count):
        size += codes[i].size + PADDING
    if size >> 31:
        too_long()
    b.active = b.round = 0
    b.waiting, b.pitch, b.free = count, FIRST_PITCH, size
    scratch.size = 0
    b.scratch = reserve(scratch, size + count * FIRST_PITCH)
    for i in range(count):
        code, size, copy = codes[i].data, codes[i].size, b.scratch + at
        if 4 <= size <= 16:  # four moves that overlap, where memcpy would branch on the size
            middle = size >> 3 << 2
            memcpy(copy, code, 4)
            memcpy(copy + middle, code + middle, 4)
            memcpy(copy + size - 4 - middle, code + size - 4 - middle, 4)
            memcpy(copy + size - 4, code + size - 4, 4)
        else:
            memcpy(copy, code, size)
        store_le32(copy + size, 0)
        b.codes[i] = at
        at += size + PADDING
    b.codes[count] = at
    return 0


cdef inline size_t add_lane(Batch* b, size_t first, size_t last, size_t depth) noexcept nogil:
    """A lane for these codes, with room for the first one's key. The caller sets its interval."""
    cdef size_t lane = b.active
    b.active += 1
    b.waiting -= 1
    b.lanes.first[lane] = first
    b.lanes.near[lane], b.lanes.near_end[lane] = b.codes[first], b.codes[first + 1] - PADDING
    set_last(b, lane, last)
    b.keys[first] = b.free
    b.lanes.out[lane] = b.free + depth - b.round
    b.free += b.pitch
    return lane


cdef inline void set_last(Batch* b, size_t lane, size_t last) noexcept nogil:
    b.lanes.last[lane] = last
    b.lanes.far[lane], b.lanes.far_end[lane] = b.codes[last], b.codes[last + 1] - PADDING


cdef inline size_t depth_of(const Batch* b, size_t lane) noexcept nogil:
    """How many bytes of its key a lane had decoded before this round."""
    return b.lanes.out[lane] + b.round - b.keys[b.lanes.first[lane]]


cdef inline void part(Batch* b, size_t start, size_t k, const Step* step) noexcept nogil:
    """Give new lanes to the codes that lane `start + k` has left behind in this step."""
    cdef size_t lane = start + k, depth = depth_of(b, lane)
    cdef size_t kept = b.lanes.first[lane], last = b.lanes.last[lane], left = last - kept
    cdef size_t staying, probe, i
    cdef uint8_t* scratch = b.scratch
    cdef const uint8_t* prefix = scratch + b.keys[kept]
    cdef uint32_t low = step.low[k], shift = step.shift[k], limit = step.limit[k], offset
    # The last code to stay is one of the `left` from `kept` on. Three probes at a time wait for
    # memory together, and most searches need only one such turn.
    while True:
        left, staying = (left + 3) >> 2, 0
        for i in range(1, 4):
            probe = min(kept + i * left, last)
            offset = window(scratch, b.codes[probe], b.codes[probe + 1] - PADDING, shift) - low
            staying += offset < limit
        kept += staying * left
        if left == 1:
            break
    set_last(b, lane, kept)
    # Several new lanes repeat a few of each other's steps, but finish in fewer rounds than one.
    cdef size_t share = (last - kept + FAN_OUT - 1) // FAN_OUT if b.active < NARROW else last - kept
    while kept < last:
        branch(b, kept + 1, min(kept + share, last), prefix, depth, step, k)
        kept += share


cdef inline void branch(
    Batch* b, size_t first, size_t last, const uint8_t* prefix, size_t depth, const Step* step,
    size_t k,
) noexcept nogil:
    """Add a lane that will stand, in the next round, where the step's lane `k` stood before it."""
    cdef uint8_t* key = b.scratch + b.free
    cdef size_t lane = add_lane(b, first, last, depth - 1), copied = 0
    b.lanes.low[lane], b.lanes.width[lane] = step.low[k], step.width[k]
    b.lanes.state[lane], b.lanes.shift[lane] = step.state[k], step.shift[k]
    while True:
        memcpy(key + copied, prefix + copied, PIECE)
        copied += PIECE
        if copied >= depth:
            break


cdef inline int finish(Batch* b, size_t lane, Span* spans) except -1 nogil:
    """Note the size of a key that has ended, and put the last lane in its lane's place."""
    cdef Lanes* l = &b.lanes
    cdef size_t depth = depth_of(b, lane), last = b.active - 1
    check_length(depth, spans[l.first[lane]])
    spans[l.first[lane]].size = depth
    b.active = last
    l.low[lane], l.width[lane], l.state[lane] = l.low[last], l.width[last], l.state[last]
    l.shift[lane], l.out[lane] = l.shift[last], l.out[last]
    l.first[lane], l.near[lane], l.near_end[lane] = l.first[last], l.near[last], l.near_end[last]
    l.last[lane], l.far[lane], l.far_end[lane] = l.last[last], l.far[last], l.far_end[last]
    return 0


cdef inline int check_length(size_t depth, Span code) except -1 nogil:
    if depth > UNPADDED and depth > EXPANSION * <size_t>code.size:
        not_a_code()
    return 0


cdef int choose_byte(Batch* b, size_t lane, const uint16_t* bounds) except -1 nogil:
    """The second step, in a column of the bytes from bounds[0] up to bounds[1]."""
    cdef Lanes* l = &b.lanes
    cdef uint32_t choices = bounds[1] - bounds[0], unit = l.width[lane] // choices
    cdef uint32_t code = window(b.scratch, l.near[lane], l.near_end[lane], l.shift[lane])
    cdef uint32_t point = (code - l.low[lane]) // unit
    if point >= choices:
        not_a_code()
    narrow_lane(l, lane, unit * point, unit)
    b.scratch[l.out[lane] + b.round] = bounds[0] + point
    return 0


cdef inline size_t follow_favourites(
    Batch* b, size_t lane, const Table* t, size_t most
) noexcept nogil:
    """Decode up to `most` bytes, while each is its state's likeliest. Return how many.

    That needs no division and no search, and the processor can run ahead to the next state.
    """
    cdef Lanes* l = &b.lanes
    cdef uint8_t* out = b.scratch + (l.out[lane] + b.round)
    cdef uint32_t low = l.low[lane], width = l.width[lane], shift = l.shift[lane]
    cdef uint32_t state = l.state[lane], start, share
    cdef uint32_t near = window(b.scratch, l.near[lane], l.near_end[lane], shift)
    cdef uint32_t far = window(b.scratch, l.far[lane], l.far_end[lane], shift)
    cdef const Favourite* favourites = t.favourites
    cdef Favourite favourite
    cdef size_t done = 0
    while done < most:
        favourite = favourites[state]
        start, share = low + (width >> 16) * favourite.start, (width >> 16) * favourite.share
        if max(near - start, far - start) >= share:
            break
        low, width, state = start, share, favourite.next
        out[done] = favourite.byte
        done += 1
        while width < 1 << 24:
            low, width, shift = low << 8, width << 8, shift + 1
            near = window(b.scratch, l.near[lane], l.near_end[lane], shift)
            far = window(b.scratch, l.far[lane], l.far_end[lane], shift)
    l.low[lane], l.width[lane], l.shift[lane], l.state[lane] = low, width, shift, state
    l.out[lane] += done
    return done


cdef size_t make_headroom(Batch* b, const Span* codes, Buffer scratch) except 0 nogil:
    """How many bytes every lane may still write. If few, unfinished keys get twice the room."""
    cdef size_t lane, depth, deepest = 0
    for lane in range(b.active):
        depth = depth_of(b, lane)
        check_length(depth, codes[b.lanes.first[lane]])
        deepest = max(deepest, depth)
    if b.pitch - deepest < PIECE:
        b.pitch *= 2
        scratch.size = b.free
        reserve(scratch, (b.active + b.waiting) * b.pitch)
        b.scratch = scratch.data
        for lane in range(b.active):
            depth = depth_of(b, lane)
            memcpy(b.scratch + b.free, b.scratch + b.keys[b.lanes.first[lane]], depth)
            b.keys[b.lanes.first[lane]] = b.free
            b.lanes.out[lane] = b.free + depth - b.round
            b.free += b.pitch
    return b.pitch - deepest
