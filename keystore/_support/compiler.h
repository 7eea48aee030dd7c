/* All that only GCC and Clang have, each with a twin in plain C11 for other compilers.
 * No other source may use an extension. Define KEYSTORE_PLAIN_C to get the twins anywhere. */
#ifndef KEYSTORE_COMPILER_H
#define KEYSTORE_COMPILER_H

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if UINTPTR_MAX != UINT64_MAX || defined(__BYTE_ORDER__) && __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "keystore needs a 64-bit little-endian machine"
#endif

#if defined(__GNUC__) && !defined(KEYSTORE_PLAIN_C)

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define RARELY(condition) __builtin_expect(condition, 0)
#define UNROLL_4 _Pragma("GCC unroll 4")
#define KEEP_IN_MEMORY(array) __asm__("" : "+m"(array))
#define prefetch(at) __builtin_prefetch(at)

/* Loads that happen exactly once, so that the compiler cannot check one and then use another. */
typedef uint16_t __attribute__((aligned(1), may_alias)) loose16;
typedef uint32_t __attribute__((aligned(1), may_alias)) loose32;
typedef uint64_t __attribute__((aligned(1), may_alias)) loose64;
static inline uint16_t load16(const uint8_t *at) { return *(const volatile loose16 *)at; }
static inline uint32_t load32(const uint8_t *at) { return *(const volatile loose32 *)at; }
static inline uint64_t load64(const uint8_t *at) { return *(const volatile loose64 *)at; }

static inline uint32_t reverse_bytes32(uint32_t v) { return __builtin_bswap32(v); }
static inline uint64_t reverse_bytes64(uint64_t v) { return __builtin_bswap64(v); }

/* These two need a word that is not 0. */
static inline int leading_zeros(uint64_t v) { return __builtin_clzll(v); }
static inline int trailing_zeros(uint64_t v) { return __builtin_ctzll(v); }

/* Add to `*sum`, and return whether it has wrapped around. */
static inline int add_carries(uint64_t *sum, uint64_t amount) {
    return __builtin_add_overflow(*sum, amount, sum);
}

typedef unsigned __int128 Wide;
static inline Wide wide_of(uint64_t high, uint64_t low) { return (Wide)high << 64 | low; }
static inline uint64_t high_half(Wide v) { return (uint64_t)(v >> 64); }
static inline Wide wide_and(Wide a, Wide b) { return a & b; }
static inline int wide_below(Wide a, Wide b) { return a < b; }
static inline int wide_equal(Wide a, Wide b) { return a == b; }

/* The upper 64 bits of a product. */
static inline uint64_t high_product(uint64_t a, uint64_t b) { return high_half((Wide)a * b); }

/* (number << shift) / divisor, for a shift below 64 and a divisor below 2**63. */
static inline uint64_t shifted_quotient(uint64_t number, int shift, uint64_t divisor) {
    return (uint64_t)(((Wide)number << shift) / divisor);
}

/* A function that is marked AVX2 or CRC_HARDWARE may be called only if the processor has that. */
#if defined(__x86_64__)
#include <immintrin.h>
#define X86_INSTRUCTIONS
#define AVX2 __attribute__((target("avx2,bmi,bmi2")))
#define CRC_HARDWARE __attribute__((target("sse4.2,pclmul")))

static inline int has_avx2(void) {
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi") &&
           __builtin_cpu_supports("bmi2");
}

static inline int has_crc_hardware(void) {
    return __builtin_cpu_supports("sse4.2") && __builtin_cpu_supports("pclmul");
}

CRC_HARDWARE static inline uint32_t crc_byte(uint32_t crc, uint8_t v) {
    return _mm_crc32_u8(crc, v);
}

CRC_HARDWARE static inline uint64_t crc_word(uint64_t crc, uint64_t v) {
    return _mm_crc32_u64(crc, v);
}

CRC_HARDWARE static inline uint64_t carryless_product(uint64_t a, uint32_t b) {
    return _mm_cvtsi128_si64(_mm_clmulepi64_si128(_mm_cvtsi64_si128(a), _mm_cvtsi32_si128(b), 0));
}

#elif defined(__aarch64__) && (defined(__linux__) || defined(__APPLE__))
/* Assembly, since each compiler and version has its own way to enable the intrinsics. */
#define CRC_HARDWARE

#ifdef __linux__
#include <sys/auxv.h>
static inline int has_crc_hardware(void) {
    const unsigned long pmull = 1 << 4, crc32 = 1 << 7;
    return (getauxval(AT_HWCAP) & (pmull | crc32)) == (pmull | crc32);
}
#else
static inline int has_crc_hardware(void) { return 1; }
#endif

static inline uint32_t crc_byte(uint32_t crc, uint8_t v) {
    __asm__(".arch_extension crc\n\tcrc32cb %w0, %w0, %w1" : "+r"(crc) : "r"(v));
    return crc;
}

static inline uint64_t crc_word(uint64_t crc, uint64_t v) {
    __asm__(".arch_extension crc\n\tcrc32cx %w0, %w0, %x1" : "+r"(crc) : "r"(v));
    return crc;
}

static inline uint64_t carryless_product(uint64_t a, uint32_t b) {
    __asm__(".arch_extension aes\n\tpmull %0.1q, %0.1d, %1.1d" : "+w"(a) : "w"((uint64_t)b));
    return a;
}
#endif

#else /* plain C11 */

#define ALWAYS_INLINE inline
#define RARELY(condition) (condition)
#define UNROLL_4
#define prefetch(at) ((void)(at))

static inline uint16_t load16(const volatile uint8_t *at) { return (uint16_t)(at[0] | at[1] << 8); }
static inline uint32_t load32(const uint8_t *at) {
    return load16(at) | (uint32_t)load16(at + 2) << 16;
}
static inline uint64_t load64(const uint8_t *at) {
    return load32(at) | (uint64_t)load32(at + 4) << 32;
}

static inline uint32_t reverse_bytes32(uint32_t v) {
    return v << 24 | (v & 0xFF00) << 8 | (v >> 8 & 0xFF00) | v >> 24;
}

static inline uint64_t reverse_bytes64(uint64_t v) {
    return (uint64_t)reverse_bytes32((uint32_t)v) << 32 | reverse_bytes32((uint32_t)(v >> 32));
}

static inline int leading_zeros(uint64_t v) {
    int count = 0;
    for (int half = 32; half; half /= 2) {
        int shift = v >> (64 - half) ? 0 : half;
        count += shift, v <<= shift;
    }
    return count;
}

static inline int trailing_zeros(uint64_t v) { return 63 - leading_zeros(v & (0 - v)); }
static inline int add_carries(uint64_t *sum, uint64_t amount) { return (*sum += amount) < amount; }

typedef struct {
    uint64_t high, low;
} Wide;

static inline Wide wide_of(uint64_t high, uint64_t low) { return (Wide){high, low}; }
static inline uint64_t high_half(Wide v) { return v.high; }
static inline Wide wide_and(Wide a, Wide b) { return wide_of(a.high & b.high, a.low & b.low); }
static inline int wide_equal(Wide a, Wide b) { return (a.high == b.high) & (a.low == b.low); }
static inline int wide_below(Wide a, Wide b) {
    return (a.high < b.high) | ((a.high == b.high) & (a.low < b.low));
}

static inline uint64_t high_product(uint64_t a, uint64_t b) {
    uint64_t a_low = (uint32_t)a, a_high = a >> 32, b_low = (uint32_t)b, b_high = b >> 32;
    uint64_t first = a_high * b_low + (a_low * b_low >> 32);
    uint64_t second = a_low * b_high + (uint32_t)first;
    return a_high * b_high + (first >> 32) + (second >> 32);
}

static inline uint64_t shifted_quotient(uint64_t number, int shift, uint64_t divisor) {
    uint64_t quotient = number / divisor, rest = number % divisor;
    for (int room = leading_zeros(divisor); shift > 0; shift -= room) { /* long division */
        int step = shift < room ? shift : room;
        quotient = quotient << step | (rest << step) / divisor;
        rest = (rest << step) % divisor;
    }
    return quotient;
}

#endif

#ifndef X86_INSTRUCTIONS
static inline int has_avx2(void) { return 0; }
#endif

#endif
