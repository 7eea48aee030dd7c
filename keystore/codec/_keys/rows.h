/* How a loaded `context` snapshot lies in memory, and how a row is searched. rows.pyx fills it. */
#ifndef KEYSTORE_ROWS_H
#define KEYSTORE_ROWS_H

#include "keystore/_support/bits.h"

#define PER_LINE 15
#define END 256 /* the symbol of end-of-key. END + c is that of a column c of several bytes. */

/* One cache line: all that a step needs of one state, for a group of 15 columns. */
typedef struct {
    uint16_t sums[16]; /* where each column's interval starts, and where the last one ends */
    uint16_t next[15]; /* the state that follows each column */
    uint16_t symbols_at; /* where its first column lies in the table's `symbols`, in bytes */
} Line;

/* The likeliest column of a state. If it is not a single byte, `share` is 0. */
typedef struct {
    uint16_t start, share, next, byte;
} Favourite;

typedef struct {
    Line *lines;           /* for each group, and within that for each state */
    uint16_t *group_ends;  /* for each state, the last sum of each of its lines */
    Favourite *favourites; /* for each state */
    uint32_t states, groups, start;
    uint16_t symbols[255]; /* by column: its byte, or END and up */
} Table;

/* The index of the first of `count` ascending sums that is above `point`. The last one is. */
static inline size_t first_above(const uint16_t *sums, size_t count, uint32_t point) {
    uint16_t below = 0;
    for (size_t i = 0; i < count; i++) below += sums[i] <= (uint16_t)point;
    return below;
}

#ifdef X86_INSTRUCTIONS
#define LOAD(array) _mm256_loadu_si256((const __m256i *)((array) + i))
#define STORE(array, value) _mm256_storeu_si256((__m256i *)((array) + i), value)
#define ALL(number) _mm256_set1_epi32(number)

/* By how many bytes the window moves on, for each of 8 widths. */
AVX2 static inline __m256i bytes_to_move(__m256i width) {
    return _mm256_abs_epi32(
        _mm256_add_epi32(_mm256_cmpeq_epi32(_mm256_srli_epi32(width, 24), ALL(0)),
                         _mm256_cmpeq_epi32(_mm256_srli_epi32(width, 16), ALL(0))));
}
#endif

#endif
