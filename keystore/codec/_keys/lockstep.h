/* The `context` encoder's steps for many keys at once. lockstep.pyx explains the grid.
 * The portable twin of all this is to encode the keys one by one. */
#ifndef KEYSTORE_LOCKSTEP_H
#define KEYSTORE_LOCKSTEP_H

#include <stddef.h>

#include "keystore/codec/_keys/rows.h"

#define TRACKS 16 /* cell 16 t + k is step t of track k */

/* Fill each cell with the two partial sums around its column, in the state that its track has
 * reached. `text` has the columns, one track after another, as places in the row of state 0. */
static void walk_tracks(const uint32_t *text, uint32_t *cells, size_t count, const Table *t) {
    const uint8_t *lines = (const uint8_t *)t->lines;
    size_t states[TRACKS], steps = count / TRACKS;
    for (size_t k = 0; k < TRACKS; k++) states[k] = t->start;
    for (size_t step = 0; step < steps; step++, cells += TRACKS) {
        const uint32_t *column = text + step;
        UNROLL_4
        for (size_t k = 0; k < TRACKS; k++, column += steps) {
            const uint8_t *sums = lines + *column + sizeof(Line) * states[k];
            states[k] = *(const uint16_t *)(sums + offsetof(Line, next));
            cells[k] = load_le32(sums);
        }
    }
}

#ifdef X86_INSTRUCTIONS
/* Replace each cell's sums by how far the low end has risen since the window last moved, and write
 * each step's width. A key ends where the first sum is 0, and the next one starts afresh. */
AVX2 static void narrow_tracks(uint32_t *cells, uint32_t *widths, size_t count) {
    __m256i widths_now[2] = {ALL(-1), ALL(-1)}, rises[2] = {ALL(0), ALL(0)};
    for (size_t step = 0; step < count; step += TRACKS)
        for (size_t half = 0, i = step; half < 2; half++, i += 8) {
            __m256i unit = _mm256_srli_epi32(widths_now[half], 16);
            __m256i start = _mm256_and_si256(LOAD(cells), ALL(65535));
            __m256i share = _mm256_sub_epi32(_mm256_srli_epi32(LOAD(cells), 16), start);
            __m256i rise = _mm256_add_epi32(rises[half], _mm256_mullo_epi32(unit, start));
            __m256i width = _mm256_mullo_epi32(unit, share), bytes = bytes_to_move(width);
            __m256i ended = _mm256_cmpeq_epi32(start, ALL(0));
            STORE(cells, rise), STORE(widths, width);
            width = _mm256_sllv_epi32(width, _mm256_slli_epi32(bytes, 3));
            widths_now[half] = _mm256_or_si256(width, ended);
            rises[half] = _mm256_and_si256(
                rise, _mm256_andnot_si256(ended, _mm256_cmpeq_epi32(bytes, ALL(0))));
        }
}

/* Replace each width by 4 times the first cell from there on at which the window moves, plus the
 * bytes by which it does. */
AVX2 static void link_moves(uint32_t *widths, size_t count) {
    __m256i links[2] = {ALL(0), ALL(0)};
    for (size_t step = count; step;) {
        step -= TRACKS;
        for (size_t half = 0, i = step; half < 2; half++, i += 8) {
            __m256i bytes = bytes_to_move(LOAD(widths));
            __m256i own = _mm256_add_epi32(_mm256_setr_epi32(0, 4, 8, 12, 16, 20, 24, 28),
                                           _mm256_add_epi32(ALL(4 * i), bytes));
            links[half] = _mm256_blendv_epi8(own, links[half], _mm256_cmpeq_epi32(bytes, ALL(0)));
            STORE(widths, links[half]);
        }
    }
}
#else
#define narrow_tracks(...) abort()
#define link_moves(...) abort()
#endif

#endif
