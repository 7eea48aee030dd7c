/* The `context` encoder's interval, and how a step narrows it. range_coder.pyx explains both. */
#ifndef KEYSTORE_INTERVAL_H
#define KEYSTORE_INTERVAL_H

#include "keystore/_support/bits.h"

#define WHOLE 0xFFFFFFFFu /* the width at the start of a key */

typedef struct {
    uint64_t low; /* the window, and the 4 bytes before it */
    uint64_t width;
    uint8_t *at; /* where `low` is written. So a code starts 4 bytes after the first `at`. */
} Interval;

/* Raise the low end. Return whether a carry changed bytes before `at`, which is very rare. */
static inline int raise_low(Interval *v, uint64_t amount) {
    int carried = add_carries(&v->low, amount);
    if (RARELY(carried))
        for (uint8_t *digit = v->at - 1; ++*digit == 0;) digit--;
    store_be64(v->at, v->low);
    return carried;
}

static inline void move_window(Interval *v, uint64_t bytes) {
    v->low <<= 8 * bytes;
    v->at += bytes;
}

/* Set the width, and move the window on until that is at least 2**24. */
static inline void set_width(Interval *v, uint64_t width) {
    if (RARELY(width < 1 << 16)) {
        move_window(v, 1);
        width <<= 8;
    }
    uint64_t bytes = (width - (1 << 24)) >> 63; /* a branch here could not be predicted */
    move_window(v, bytes);
    v->width = width << 8 * bytes;
}

#endif
