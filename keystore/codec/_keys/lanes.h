/* The `context` decoder's state for many keys at once, and its inner step in AVX2.
 * _context.pyx has the coder and the same step in portable code; _automaton.pxd has the rows. */
#ifndef KEYSTORE_LANES_H
#define KEYSTORE_LANES_H

#include "keystore/_support/bits.h"

#define MAX_LANES 128

typedef struct {
    uint32_t offset[MAX_LANES]; /* the code less `low` */
    uint32_t width[MAX_LANES];
    uint32_t code[MAX_LANES];   /* where the window starts in the scratch buffer */
    uint32_t end[MAX_LANES];    /* where the code ends. Zeros follow it. */
    uint32_t row[MAX_LANES];    /* the state, as its row's first line */
    uint32_t symbol[MAX_LANES]; /* decoded last: a byte, or 256 + a column that needs more work */
    uint32_t index[MAX_LANES];  /* of the code among those given */
    size_t key[MAX_LANES];      /* where the key starts in the scratch buffer */
    uint64_t special[MAX_LANES / 64]; /* a bit for each lane whose symbol is not a byte */
} Lanes;

#ifdef __x86_64__
#include <immintrin.h>

#define AVX2 __attribute__((target("avx2,popcnt")))
#define LOAD(array) _mm256_loadu_si256((const __m256i *)((array) + i))
#define STORE(array, value) _mm256_storeu_si256((__m256i *)((array) + i), value)
#define ALL(number) _mm256_set1_epi32(number)

static inline int has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("popcnt");
}

/* Twice the number of 16 sums that are at most `point`. */
AVX2 static inline size_t twice_up_to(const uint16_t *sums, const uint32_t *point) {
    __m256i all = _mm256_loadu_si256((const __m256i *)sums);
    __m256i limit = _mm256_set1_epi16((short)*point);
    __m256i within = _mm256_cmpeq_epi16(_mm256_min_epu16(all, limit), all);
    return (unsigned)__builtin_popcount(_mm256_movemask_epi8(within));
}

AVX2 static inline unsigned signs(__m256i mask) {
    return _mm256_movemask_ps(_mm256_castsi256_ps(mask));
}

/* Decode symbol `at` in each of the first `active` lanes. Return -1 if a code is not one.
 * Each stage is a loop of its own, since short independent chains overlap and long ones do not.
 * The lanes up to the next multiple of 8 take part in the arithmetic, which reads no memory. */
AVX2 static int sweep_avx2(Lanes *l, int active, const uint16_t *rows, const uint16_t *symbols,
                           uint8_t *scratch, size_t at) {
    uint32_t point[MAX_LANES], sums[MAX_LANES], ahead[MAX_LANES];
    const uint16_t *lines[MAX_LANES];
    unsigned outside = 0;

    for (int i = 0; i < active; i += 8) {
        /* Floats guess the quotient or one less, and the remainder decides. */
        __m256i offset = LOAD(l->offset), unit = _mm256_srli_epi32(LOAD(l->width), 16);
        __m256 half = _mm256_div_ps(_mm256_cvtepi32_ps(_mm256_srli_epi32(offset, 1)),
                                    _mm256_cvtepi32_ps(unit));
        __m256i guess = _mm256_cvttps_epi32(
            _mm256_add_ps(half, _mm256_sub_ps(half, _mm256_set1_ps(0.25f))));
        __m256i rest = _mm256_sub_epi32(offset, _mm256_mullo_epi32(guess, unit));
        __m256i exact = _mm256_add_epi32(_mm256_add_epi32(guess, ALL(1)),
                                         _mm256_cmpgt_epi32(unit, rest));
        unsigned live = active - i < 8 ? (1u << (active - i)) - 1 : 255;
        outside |= signs(_mm256_cmpgt_epi32(exact, ALL(65534))) & live;
        STORE(point, exact);
        STORE(sums, ALL(0));
        STORE(ahead, ALL(0));
    }
    if (outside) return -1;

    for (int i = 0; i < active; i++) {
        const uint16_t *row = rows + 32 * (size_t)l->row[i];
        lines[i] = row + 32 + 16 * twice_up_to(row, point + i);
        __builtin_prefetch(lines[i]);
        ahead[i] = load_le32(scratch + l->code[i] + 4);
    }

    for (int i = 0; i < active; i++) {
        size_t place = twice_up_to(lines[i], point + i) / 2 - 1;
        uint32_t next = lines[i][16 + place], symbol = symbols[lines[i][31] + place];
        sums[i] = load_le32((const uint8_t *)(lines[i] + place));
        __builtin_prefetch(rows + 32 * (size_t)next);
        l->row[i] = next;
        l->symbol[i] = symbol;
        scratch[l->key[i] + at] = (uint8_t)symbol;
    }

    const __m256i big_endian = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12));
    for (int i = 0; i < active; i += 8) {
        __m256i unit = _mm256_srli_epi32(LOAD(l->width), 16);
        __m256i start = _mm256_and_si256(LOAD(sums), ALL(65535));
        __m256i share = _mm256_sub_epi32(_mm256_srli_epi32(LOAD(sums), 16), start);
        __m256i offset = _mm256_sub_epi32(LOAD(l->offset), _mm256_mullo_epi32(unit, start));
        __m256i width = _mm256_mullo_epi32(unit, share);
        __m256i bytes = _mm256_abs_epi32(
            _mm256_add_epi32(_mm256_cmpeq_epi32(_mm256_srli_epi32(width, 24), ALL(0)),
                             _mm256_cmpeq_epi32(_mm256_srli_epi32(width, 16), ALL(0))));
        __m256i bits = _mm256_slli_epi32(bytes, 3);
        __m256i more = _mm256_srlv_epi32(_mm256_shuffle_epi8(LOAD(ahead), big_endian),
                                         _mm256_sub_epi32(ALL(32), bits));
        STORE(l->offset, _mm256_or_si256(_mm256_sllv_epi32(offset, bits), more));
        STORE(l->width, _mm256_sllv_epi32(width, bits));
        STORE(l->code, _mm256_min_epu32(_mm256_add_epi32(LOAD(l->code), bytes), LOAD(l->end)));
        unsigned live = active - i < 8 ? (1u << (active - i)) - 1 : 255;
        uint64_t special = signs(_mm256_cmpgt_epi32(LOAD(l->symbol), ALL(255))) & live;
        l->special[i / 64] |= special << i % 64;
    }
    return 0;
}
#else
#define has_avx2() 0
#define sweep_avx2(...) (-1)
#endif

#endif
