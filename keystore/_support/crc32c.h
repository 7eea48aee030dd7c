/* CRC-32C (Castagnoli): by SSE 4.2 where the processor has it, and by tables elsewhere.
 * It is here, and not from a library, because a lookup cannot afford a Python call for it. */
#ifndef KEYSTORE_CRC32C_H
#define KEYSTORE_CRC32C_H

#include "keystore/_support/bits.h"

#define CRC_STRIPE 112

static uint32_t crc_slices[8][256]; /* [k][b]: byte b, followed by k zero bytes */
static uint32_t crc_skips[4][256];  /* [k][b]: byte k of a register, after CRC_STRIPE zero bytes */

static uint32_t crc_portable(uint32_t crc, const uint8_t *p, size_t n) {
    for (; n >= 8; n -= 8, p += 8) {
        uint64_t word = load_le64(p) ^ crc;
        crc = 0;
        for (int k = 0; k < 8; k++) crc ^= crc_slices[7 - k][(word >> 8 * k) & 255];
    }
    for (; n; n--) crc = (crc >> 8) ^ crc_slices[0][(crc ^ *p++) & 255];
    return crc;
}

static uint32_t (*crc_update)(uint32_t, const uint8_t *, size_t) = crc_portable;

#ifdef __x86_64__
#include <nmmintrin.h>

static inline uint32_t crc_skip(uint32_t crc) {
    return crc_skips[0][crc & 255] ^ crc_skips[1][(crc >> 8) & 255] ^
           crc_skips[2][(crc >> 16) & 255] ^ crc_skips[3][crc >> 24];
}

/* The instruction takes three cycles but starts one each cycle, so three stripes run at once. */
__attribute__((target("sse4.2")))
static uint32_t crc_hardware(uint32_t crc, const uint8_t *p, size_t n) {
    uint64_t a = crc;
    for (; n >= 3 * CRC_STRIPE; n -= 3 * CRC_STRIPE, p += 3 * CRC_STRIPE) {
        uint64_t b = 0, c = 0;
        for (int i = 0; i < CRC_STRIPE; i += 8) {
            a = _mm_crc32_u64(a, load_le64(p + i));
            b = _mm_crc32_u64(b, load_le64(p + CRC_STRIPE + i));
            c = _mm_crc32_u64(c, load_le64(p + 2 * CRC_STRIPE + i));
        }
        a = crc_skip(crc_skip(a) ^ b) ^ c;
    }
    for (; n >= 8; n -= 8, p += 8) a = _mm_crc32_u64(a, load_le64(p));
    for (; n; n--) a = _mm_crc32_u8(a, *p++);
    return a;
}
#endif

static void crc_prepare(void) {
    static const uint8_t zeros[CRC_STRIPE];
    for (uint32_t b = 0; b < 256; b++) {
        uint32_t crc = b;
        for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0x82F63B78 : 0);
        crc_slices[0][b] = crc;
    }
    for (int k = 1; k < 8; k++)
        for (int b = 0; b < 256; b++) crc_slices[k][b] = crc_portable(crc_slices[k - 1][b], zeros, 1);
    for (int k = 0; k < 4; k++)
        for (uint32_t b = 0; b < 256; b++) crc_skips[k][b] = crc_portable(b << 8 * k, zeros, CRC_STRIPE);
#ifdef __x86_64__
    if (__builtin_cpu_supports("sse4.2")) crc_update = crc_hardware;
#endif
}

#endif
