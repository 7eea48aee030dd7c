/* CRC-32C (Castagnoli): by the instructions of x86 or Arm where the processor has them, and by
 * tables elsewhere. It is here, and not from a library, because a lookup cannot afford a Python
 * call. */
#ifndef KEYSTORE_CRC32C_H
#define KEYSTORE_CRC32C_H

#include "keystore/_support/bits.h"

#define CRC_STRIPE 128 /* words at most */
#define CRC_WIDE 42    /* words in each of six stripes */

static uint32_t crc_slices[8][256]; /* [k][b]: byte b, followed by k zero bytes */
static uint32_t crc_powers[2 * CRC_STRIPE + 1]; /* [w]: x ** (64 w - 33), modulo the polynomial */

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

#ifdef CRC_HARDWARE
/* The word whose CRC is what a register would be after so many words of zeros. */
CRC_HARDWARE static inline uint64_t crc_skip(uint64_t crc, size_t words) {
    return carryless_product(crc, crc_powers[words]);
}

/* The instruction takes three cycles but starts one each cycle, so three stripes run at once. */
CRC_HARDWARE static uint32_t crc_hardware(uint32_t crc, const uint8_t *p, size_t n) {
    uint64_t a = crc;
    if (n < 8) {
        for (; n; n--) a = crc_byte(a, *p++);
        return a;
    }
    /* The odd bytes go first, behind zeros, which an empty register ignores. */
    size_t half = 4 * (n % 8); /* of their bits, as no shift may be by 64 */
    a = crc_word(0, (load_le64(p) ^ a) << (32 - half) << (32 - half)) ^ a >> 2 * half;
    p += n % 8, n /= 8;
    /* Some processors start several at once, and long inputs often come from memory. */
    for (const size_t w = CRC_WIDE; n >= 6 * w; n -= 6 * w, p += 40 * w) {
        uint64_t b = 0, c = 0, d = 0, e = 0, f = 0;
        for (size_t line = 96 * w; line < 144 * w; line += 64) prefetch(p + line);
        for (const uint8_t *end = p + 8 * w; p != end; p += 8) {
            a = crc_word(a, load_le64(p));
            b = crc_word(b, load_le64(p + 8 * w));
            c = crc_word(c, load_le64(p + 16 * w));
            d = crc_word(d, load_le64(p + 24 * w));
            e = crc_word(e, load_le64(p + 32 * w));
            f = crc_word(f, load_le64(p + 40 * w));
        }
        a = crc_skip(a, 5 * w) ^ crc_skip(b, 4 * w) ^ crc_skip(c, 3 * w) ^ crc_skip(d, 2 * w);
        a = crc_word(0, a ^ crc_skip(e, w)) ^ f;
    }
    while (n >= 9) {
        size_t words = n / 3 < CRC_STRIPE ? n / 3 : CRC_STRIPE;
        uint64_t b = 0, c = 0;
        for (const uint8_t *end = p + 8 * words; p != end; p += 8) {
            a = crc_word(a, load_le64(p));
            b = crc_word(b, load_le64(p + 8 * words));
            c = crc_word(c, load_le64(p + 16 * words));
        }
        a = crc_word(0, crc_skip(a, 2 * words) ^ crc_skip(b, words)) ^ c;
        p += 16 * words, n -= 3 * words;
    }
    for (; n; n--, p += 8) a = crc_word(a, load_le64(p));
    return a;
}
#endif

static void crc_prepare(void) {
    static const uint8_t zeros[8];
    for (uint32_t b = 0; b < 256; b++) {
        uint32_t crc = b;
        for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0x82F63B78 : 0);
        crc_slices[0][b] = crc;
    }
    for (int k = 1; k < 8; k++)
        for (int b = 0; b < 256; b++)
            crc_slices[k][b] = crc_portable(crc_slices[k - 1][b], zeros, 1);
    crc_powers[1] = 1;
    for (int w = 2; w <= 2 * CRC_STRIPE; w++)
        crc_powers[w] = crc_portable(crc_powers[w - 1], zeros, 8);
#ifdef CRC_HARDWARE
    if (has_crc_hardware()) crc_update = crc_hardware;
#endif
}

#endif
