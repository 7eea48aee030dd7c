"""Encode many unrelated keys side by side, so that they wait for their rows together. Needs AVX2.

The keys are laid end to end on 16 *tracks* of about equal length, which form a grid with a cell
for each symbol. Passes over the whole grid (lockstep.h) find each symbol's partial sums, and then
narrow the intervals. What is left to do key by key is one addition for each byte of code.
"""

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memset

from keystore.codec._keys.encoder cimport Alphabet
from keystore.codec._keys.interval cimport Interval, close, most_bytes, move_window, raise_low
from keystore.codec._keys.kernel cimport reserve
from keystore.codec._keys.rows cimport Table

cdef extern from "keystore/codec/_keys/lockstep.h" nogil:
    enum:
        TRACKS

    void walk_tracks(const uint32_t* text, uint32_t* cells, size_t count, const Table*)
    void narrow_tracks(uint32_t* cells, uint32_t* widths, size_t count)
    void link_moves(uint32_t* widths, size_t count)

cdef enum:
    GRID_KEYS = 128
    MAX_CELLS = 1 << 15  # 256 KiB in all
    MAX_WASTE = 2  # cells for each symbol. With more, it is faster to encode the keys one by one.


cdef int encode_in_lockstep(
    RangeEncoder encoder, Span* spans, int count, Buffer out, bint fewest_bits
) except -1 nogil:
    """Append the keys' codes to `out`, and set each span's size to that of its code."""
    cdef int size, grids = (count + GRID_KEYS - 1) // GRID_KEYS
    while grids:
        size = count // grids
        encode_grid(encoder, spans, size, out, fewest_bits)
        spans, count, grids = spans + size, count - size, grids - 1
    return 0


cdef size_t place_keys(const Span* keys, int count, size_t* starts) noexcept nogil:
    """Choose each key's first cell. Return the size of the grid, or 0 if one would not pay."""
    cdef size_t total = 0, placed = 0, track = 0, length = 0, longest = 0, size
    cdef int i
    for i in range(count):
        total += keys[i].size + 1
    for i in range(count):
        size = keys[i].size + 1
        if length and TRACKS * (placed + size // 2) > (track + 1) * total:
            track, length = track + 1, 0
        starts[i] = TRACKS * length + track
        length, placed = length + size, placed + size
        longest = max(longest, length)
    return TRACKS * longest if TRACKS * longest <= min(MAX_WASTE * total, <size_t>MAX_CELLS) else 0


cdef int encode_grid(
    RangeEncoder encoder, Span* spans, int count, Buffer out, bint fewest_bits
) except -1 nogil:
    cdef size_t starts[GRID_KEYS]
    cdef uint32_t last_widths[GRID_KEYS]
    cdef uint8_t alone[GRID_KEYS]  # keys with a byte that takes two steps, which no cell can hold
    cdef size_t size = place_keys(spans, count, starts), need = 0, cell, end, link
    cdef int i
    if not size:
        for i in range(count):
            encode_alone(encoder, &spans[i], out, fewest_bits)
        return 0
    for i in range(count):
        need += most_bytes(spans[i])
    # The grid lies in `out`, behind the room for the codes, so that it is seldom allocated anew.
    cdef uint8_t* code = reserve(out, need + 64 + 8 * size)
    cdef uint32_t* cells = <uint32_t*>(<size_t>(code + need + 64) & ~<size_t>63)
    cdef uint32_t* links = cells + size
    cdef uint32_t* text = links  # which is not needed until the text has been walked
    memset(text, 0, 4 * size)  # column 0, end-of-key
    for i in range(count):
        cell = starts[i] % TRACKS * (size // TRACKS) + starts[i] // TRACKS
        alone[i] = write_text(encoder, spans[i], text + cell)
    walk_tracks(text, cells, size, &encoder.rows.table)
    narrow_tracks(cells, links, size)
    for i in range(count):
        end = starts[i] + TRACKS * spans[i].size
        last_widths[i], links[end] = links[end], 0  # so that the key's last link leads here
    link_moves(links, size)

    cdef Interval v
    for i in range(count):
        if alone[i]:
            encode_alone(encoder, &spans[i], out, fewest_bits)  # within `need`: `out` stays put
            continue
        code = out.data + out.size
        v, link, end = Interval(0, 0, code), links[starts[i]], starts[i] + TRACKS * spans[i].size
        while True:
            cell = link >> 2
            raise_low(&v, cells[cell])
            if cell == end:
                break
            move_window(&v, link & 3)
            link = links[cell + TRACKS]
        spans[i].size = close(&v, last_widths[i], code, spans[i], fewest_bits)
        out.size += spans[i].size
    return 0


cdef inline uint8_t write_text(RangeEncoder encoder, Span key, uint32_t* text) noexcept nogil:
    """Put a key's columns on its track. The result is 0 if each of them is a single byte."""
    cdef const Alphabet* alphabet = &encoder.alphabet
    cdef const uint8_t* lines = <const uint8_t*>encoder.rows.table.lines
    cdef uint8_t others = 0
    cdef size_t i, byte
    for i in range(<size_t>key.size):
        byte = key.data[i]
        text[i] = alphabet.sums[byte] - lines
        others |= alphabet.others[byte]
    return others


cdef int encode_alone(
    RangeEncoder encoder, Span* span, Buffer out, bint fewest_bits
) except -1 nogil:
    cdef Py_ssize_t start = out.size
    encoder.encode_into(span[0], out, fewest_bits)
    span.size = out.size - start
    return 0
