/* Unaligned loads and stores in a stated byte order, and the one vector operation we use. */
#ifndef KEYSTORE_BITS_H
#define KEYSTORE_BITS_H

#include <stdint.h>
#include <string.h>

#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__ || __SIZEOF_POINTER__ != 8
#error "keystore needs a 64-bit little-endian machine"
#endif

static inline uint32_t load_le32(const uint8_t *p) { uint32_t v; memcpy(&v, p, 4); return v; }
static inline uint64_t load_le64(const uint8_t *p) { uint64_t v; memcpy(&v, p, 8); return v; }
static inline uint64_t load_be64(const uint8_t *p) { return __builtin_bswap64(load_le64(p)); }
static inline void store_le32(uint8_t *p, uint32_t v) { memcpy(p, &v, 4); }
static inline void store_le64(uint8_t *p, uint64_t v) { memcpy(p, &v, 8); }
static inline void store_be64(uint8_t *p, uint64_t v) { store_le64(p, __builtin_bswap64(v)); }
static inline int leading_zeros(uint64_t v) { return __builtin_clzll(v); }

/* How many of 16 ascending numbers are at most `limit`. */
static inline unsigned count_up_to_portable(const uint16_t *sorted, unsigned limit) {
    uint16_t count = 0;
    for (int i = 0; i < 16; i++) count += sorted[i] <= (uint16_t)limit;
    return count;
}

#ifdef __SSE2__
#include <emmintrin.h>

static inline int has_vectors(void) { return __builtin_cpu_supports("sse2") != 0; }

static inline unsigned count_up_to_vector(const uint16_t *sorted, unsigned limit) {
    __m128i bound = _mm_set1_epi16((short)limit), zero = _mm_setzero_si128();
    __m128i low = _mm_subs_epu16(_mm_loadu_si128((const __m128i *)sorted), bound);
    __m128i high = _mm_subs_epu16(_mm_loadu_si128((const __m128i *)sorted + 1), bound);
    __m128i within = _mm_packs_epi16(_mm_cmpeq_epi16(low, zero), _mm_cmpeq_epi16(high, zero));
    return __builtin_ctz(~_mm_movemask_epi8(within));
}
#else
static inline int has_vectors(void) { return 0; }
#define count_up_to_vector count_up_to_portable
#endif

#endif
