/* Unaligned loads and stores in a stated byte order. */
#ifndef KEYSTORE_BITS_H
#define KEYSTORE_BITS_H

#include "keystore/_support/compiler.h"

#define GOLDEN 0x9E3779B97F4A7C15ull /* 2**64 over the golden ratio, for hashing */

static inline uint16_t load_le16(const uint8_t *p) { uint16_t v; memcpy(&v, p, 2); return v; }
static inline uint32_t load_le32(const uint8_t *p) { uint32_t v; memcpy(&v, p, 4); return v; }
static inline uint64_t load_le64(const uint8_t *p) { uint64_t v; memcpy(&v, p, 8); return v; }
static inline uint32_t load_be32(const uint8_t *p) { return reverse_bytes32(load_le32(p)); }
static inline uint64_t load_be64(const uint8_t *p) { return reverse_bytes64(load_le64(p)); }
static inline void store_le32(uint8_t *p, uint32_t v) { memcpy(p, &v, 4); }
static inline void store_le64(uint8_t *p, uint64_t v) { memcpy(p, &v, 8); }
static inline void store_be64(uint8_t *p, uint64_t v) { store_le64(p, reverse_bytes64(v)); }

#endif
