/* The `context` decoder's lanes, and one step of them: in AVX2, and its twin in portable code.
 * decoder.pyx explains the lanes, and does all that is not the same for each of them. */
#ifndef KEYSTORE_DECODER_H
#define KEYSTORE_DECODER_H

#include <stddef.h>

#include "keystore/codec/_keys/rows.h"

#define MAX_LANES 512  /* at least LANES of kernel.pxd, and a multiple of 8 */
#define SWEEP 64       /* lanes that take a step together */
#define FEW 3          /* fewer lanes than this are faster one by one */
#define ROOM (MAX_LANES + 16) /* arrays a power of two apart would compete for cache sets */

/* Positions count from the start of the scratch buffer. */
typedef struct {
    uint32_t low[ROOM], width[ROOM], state[ROOM];
    uint32_t shift[ROOM];                 /* by how many bytes the window has moved */
    uint32_t near[ROOM], near_end[ROOM];  /* where the lane's first code starts and ends */
    uint32_t far[ROOM], far_end[ROOM];    /* and its last */
    uint32_t first[ROOM], last[ROOM];     /* those two codes' indices */
    size_t out[ROOM];                     /* plus the round's number: where the next byte goes */
} Lanes;

/* What a step of up to SWEEP lanes found. */
typedef struct {
    uint32_t low[SWEEP], width[SWEEP], state[SWEEP], shift[SWEEP]; /* as they were before it */
    uint32_t limit[SWEEP];  /* codes this far above that `low` have another symbol */
    uint32_t symbol[SWEEP];
    int shared;             /* set by the caller: whether any lane may have more than one code */
    uint64_t parting;       /* a bit for each lane whose last code has another symbol */
    uint64_t special;       /* a bit for each lane whose symbol is not a byte */
} Step;

/* The 4 bytes of a code at `shift`. Four zeros follow each code. */
static inline uint32_t window(const uint8_t *scratch, uint32_t at, uint32_t end, uint32_t shift) {
    return load_be32(scratch + (at + shift < end ? at + shift : end));
}

/* Narrow a lane's interval to `width`, starting `amount` above its low end. */
static inline void narrow_lane(Lanes *l, size_t i, uint32_t amount, uint32_t width) {
    uint32_t bytes = (width < 1 << 24) + (width < 1 << 16);
    l->low[i] = (l->low[i] + amount) << 8 * bytes;
    l->width[i] = width << 8 * bytes;
    l->shift[i] += bytes;
}

/* Decode a symbol in each of `count` lanes from `from` on. Return -1 if a code is not one. */
static ALWAYS_INLINE int
step_each(Lanes *l, size_t from, size_t count, const Table *t, uint8_t *scratch, size_t round,
          Step *s, size_t search(const uint16_t *, size_t, uint32_t)) {
    uint64_t parting = 0, special = 0;
    for (size_t k = 0, i = from; k < count; k++, i++) {
        uint32_t low = s->low[k] = l->low[i], unit = (s->width[k] = l->width[i]) >> 16;
        uint32_t shift = s->shift[k] = l->shift[i], state = s->state[k] = l->state[i];
        uint32_t point = (window(scratch, l->near[i], l->near_end[i], shift) - low) / unit;
        if (point >= 65535) return -1;
        size_t group = search(t->group_ends + state * t->groups, t->groups, point);
        const Line *line = t->lines + group * t->states + state;
        size_t place = search(line->sums, 16, point) - 1;
        uint32_t start = line->sums[place], end = line->sums[place + 1];
        uint32_t symbol = s->symbol[k] = t->symbols[PER_LINE * group + place];
        uint32_t limit = s->limit[k] = symbol < END ? unit * end : 0;
        uint32_t far = window(scratch, l->far[i], l->far_end[i], shift) - low;
        parting |= (uint64_t)((far >= limit) & (l->first[i] != l->last[i])) << k;
        special |= (uint64_t)(symbol >= END) << k;
        l->state[i] = state = line->next[place];
        prefetch(t->group_ends + state * t->groups);
        narrow_lane(l, i, unit * start, unit * (end - start));
        scratch[l->out[i] + round] = (uint8_t)symbol;
    }
    s->parting = parting, s->special = special;
    return 0;
}

static int step_portable(Lanes *l, size_t from, size_t count, const Table *t, uint8_t *scratch,
                         size_t round, Step *s) {
    return step_each(l, from, count, t, scratch, round, s, first_above);
}

#ifdef X86_INSTRUCTIONS
/* Twice `first_above`, for up to 17 sums. It reads 16 numbers, however many are sums. Each of the
 * 16 in `bound` is the point plus 1. */
AVX2 static inline size_t twice_first_above(const void *sums, __m256i bound) {
    __m256i short_by = _mm256_subs_epu16(bound, _mm256_loadu_si256((const __m256i *)sums));
    return _tzcnt_u32(_mm256_movemask_epi8(_mm256_cmpeq_epi16(short_by, ALL(0))));
}

AVX2 static inline size_t first_above_avx2(const uint16_t *sums, size_t count, uint32_t point) {
    return twice_first_above(sums, _mm256_set1_epi16((short)(point + 1))) / 2;
}

AVX2 static inline uint64_t signs(__m256i mask) {
    return (unsigned)_mm256_movemask_ps(_mm256_castsi256_ps(mask));
}

/* A mask of the first `count` of 8 lanes. */
AVX2 static inline __m256i first_few(size_t count) {
    return _mm256_cmpgt_epi32(ALL(count), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
}

/* `window` less `low`, for 8 lanes. Single loads are faster here than the gather instruction. */
AVX2 static inline __m256i offsets(const uint8_t *scratch, __m256i at, __m256i end, __m256i low) {
    const __m256i big_endian = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12));
    uint32_t places[8];
    _mm256_storeu_si256((__m256i *)places, _mm256_min_epu32(at, end));
    KEEP_IN_MEMORY(places); /* or the compiler would extract each from the register */
#define WORD(k) ALL((int)load_le32(scratch + places[k]))
#define PAIR(k) _mm256_blend_epi32(WORD(k), WORD(k + 1), 2 << k)
    __m256i bytes = _mm256_blend_epi32(_mm256_blend_epi32(PAIR(0), PAIR(2), 0x0C),
                                       _mm256_blend_epi32(PAIR(4), PAIR(6), 0xC0), 0xF0);
    return _mm256_sub_epi32(_mm256_shuffle_epi8(bytes, big_endian), low);
}

/* Each stage is a loop of its own, since short independent chains overlap and long ones do not.
 * The lanes up to the next multiple of 8 take part in the arithmetic, but read only position 0. */
AVX2 static int step_avx2(Lanes *l, size_t from, size_t count, const Table *t, uint8_t *scratch,
                          size_t round, Step *s) {
    if (count < FEW) return step_each(l, from, count, t, scratch, round, s, first_above_avx2);
    uint32_t bound[SWEEP], sums[SWEEP], found[SWEEP];
    uint32_t ends_at[SWEEP], line_at[SWEEP]; /* in bytes, within their tables */
    int shared = s->shared;
    uint64_t outside = 0, parting = 0, special = 0, live = ~0ull >> (64 - count);

    for (size_t i = 0; i < count; i += 8) {
        __m256i used = first_few(count - i);
        __m256i low = LOAD(l->low + from), shift = LOAD(l->shift + from);
        __m256i offset = offsets(scratch, _mm256_add_epi32(LOAD(l->near + from), shift),
                                 _mm256_and_si256(LOAD(l->near_end + from), used), low);
        /* Floats guess the quotient or one less, and the remainder decides. */
        __m256i unit = _mm256_srli_epi32(LOAD(l->width + from), 16);
        __m256 half = _mm256_div_ps(_mm256_cvtepi32_ps(_mm256_srli_epi32(offset, 1)),
                                    _mm256_cvtepi32_ps(unit));
        __m256i guess = _mm256_cvttps_epi32(
            _mm256_add_ps(half, _mm256_sub_ps(half, _mm256_set1_ps(0.25f))));
        __m256i rest = _mm256_sub_epi32(offset, _mm256_mullo_epi32(guess, unit));
        __m256i above = _mm256_add_epi32(_mm256_add_epi32(guess, ALL(2)),
                                         _mm256_cmpgt_epi32(unit, rest));
        outside |= signs(_mm256_cmpgt_epi32(above, ALL(65535))) << i;
        STORE(bound, _mm256_or_si256(above, _mm256_slli_epi32(above, 16)));
        __m256i state = LOAD(l->state + from);
        STORE(s->state, state);
        STORE(ends_at, _mm256_madd_epi16(state, ALL(2 * t->groups)));
        STORE(line_at, _mm256_slli_epi32(state, 6));
    }
    if (outside & live) return -1;

    const uint8_t *group_ends = (const uint8_t *)t->group_ends, *lines = (const uint8_t *)t->lines;
    uint32_t half_group = t->states * sizeof(Line) / 2;
    UNROLL_4
    for (size_t i = 0; i < count; i++) {
        line_at[i] += twice_first_above(group_ends + ends_at[i], ALL(bound[i])) * half_group;
        prefetch(lines + line_at[i]);
    }

    const uint8_t *symbols = (const uint8_t *)t->symbols;
    const size_t *out = l->out + from;
    uint32_t *states = l->state + from;
    UNROLL_4
    for (size_t i = 0; i < count; i++) {
        const Line *line = (const Line *)(lines + line_at[i]);
        size_t past = twice_first_above(line->sums, ALL(bound[i])); /* in bytes: 2 * (place + 1) */
        const uint8_t *column = (const uint8_t *)line + past - 2;
        uint32_t symbol = found[i] = *(const uint16_t *)(symbols + line->symbols_at + past - 2);
        sums[i] = load_le32(column);
        states[i] = *(const uint16_t *)(column + offsetof(Line, next));
        scratch[out[i] + round] = (uint8_t)symbol;
    }

    for (size_t i = 0; i < count; i += 8) {
        __m256i low = LOAD(l->low + from), before = LOAD(l->width + from);
        __m256i shift = LOAD(l->shift + from), unit = _mm256_srli_epi32(before, 16);
        __m256i start = _mm256_mullo_epi32(unit, _mm256_and_si256(LOAD(sums), ALL(65535)));
        __m256i end = _mm256_mullo_epi32(unit, _mm256_srli_epi32(LOAD(sums), 16));
        __m256i width = _mm256_sub_epi32(end, start);
        __m256i bytes = bytes_to_move(width), bits = _mm256_slli_epi32(bytes, 3);
        STORE(l->low + from, _mm256_sllv_epi32(_mm256_add_epi32(low, start), bits));
        STORE(l->width + from, _mm256_sllv_epi32(width, bits));
        STORE(l->shift + from, _mm256_add_epi32(shift, bytes));
        STORE(s->symbol, LOAD(found));
        __m256i odd = _mm256_cmpgt_epi32(LOAD(found), ALL(END - 1));
        special |= signs(odd) << i;
        if (!shared) continue;
        __m256i used = first_few(count - i);
        __m256i far = offsets(scratch, _mm256_add_epi32(LOAD(l->far + from), shift),
                              _mm256_and_si256(LOAD(l->far_end + from), used), low);
        __m256i limit = _mm256_andnot_si256(odd, end);
        __m256i beyond = _mm256_cmpeq_epi32(_mm256_min_epu32(far, limit), limit);
        __m256i alone = _mm256_cmpeq_epi32(LOAD(l->first + from), LOAD(l->last + from));
        STORE(s->low, low), STORE(s->width, before), STORE(s->shift, shift);
        STORE(s->limit, limit);
        parting |= signs(_mm256_andnot_si256(alone, beyond)) << i;
    }
    s->parting = parting & live, s->special = special & live;
    return 0;
}
#else
#define step_avx2 step_portable
#endif

#endif
