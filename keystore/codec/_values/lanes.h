/* The token decoder's loop. Each step waits for two loads, so several values take turns. */
#ifndef KEYSTORE_LANES_H
#define KEYSTORE_LANES_H

#include "keystore/_support/bits.h"

#define VALUE_LANES 8
#define OVERHANG ((size_t)48) /* spare bytes after a job's output */

/* A token, or an escape, which has no bytes. From the low bit, `info` has 16 less the width of the
 * next table (4 bits), the string's size (5), whether it is a copy (1), and that table's first slot.
 * A copy has its size in place of a string. */
typedef struct {
    uint8_t string[28];
    uint32_t info;
} Node;

#define SIZE_SHIFT 4
#define IS_COPY 0x200u
#define SLOT_SHIFT 10

/* A node's number times 16, plus the length of its codeword, less 1. Slots are this small because
 * the decoder is only fast while its tables are in the processor's cache. */
typedef uint16_t Slot;

/* A copy may come from a part that is not decoded yet, so copies are noted and made afterwards. */
typedef struct {
    uint16_t start, distance, size;
} Copy;

/* A value, or one part of a long one. 16 bytes must be readable after the code. */
typedef struct {
    const uint8_t *code;
    size_t code_size;
    size_t start, size; /* of the part within its value */
    uint8_t *out;
    Copy *copies, *copies_end; /* with room for one in every four bytes */
    uint32_t info;             /* of the node to begin with */
    int padded;                /* zero bytes may follow the code */
    int sound;                 /* the result */
} Job;

typedef struct {
    size_t bit, last_bit; /* counted from the first job's code */
    uint8_t *out, *end;
    uint32_t info;
    Job *job;
} Lane;

static inline Lane begin_job(Job *job, const uint8_t *codes) {
    size_t bit = 8 * (size_t)(job->code - codes);
    Lane lane = {bit, bit + 8 * job->code_size, job->out, job->out + job->size, job->info, job};
    job->copies_end = job->copies;
    return lane;
}

/* The output must be complete, and only zeros may be left of the code. */
static inline void end_job(const Lane *lane, const uint8_t *codes) {
    size_t bit = lane->bit;
    int sound = lane->out == lane->end && bit <= lane->last_bit;
    if (sound && !lane->job->padded) sound = lane->last_bit - bit < 8;
    for (; sound && bit < lane->last_bit; bit = (bit | 7) + 1) {
        sound = !(uint8_t)(codes[bit >> 3] << (bit & 7));
    }
    lane->job->sound = sound;
}

/* Decode one codeword. Return whether the lane has more to do. */
static inline int step(const Node *nodes, const Slot *slots, const uint8_t *codes, Lane *lane) {
    size_t bit = lane->bit;
    uint64_t word = load_be64(codes + (bit >> 3)) << (bit & 7);
    uint32_t info = lane->info;
    unsigned slot = slots[(info >> SLOT_SHIFT) + (word >> 48 >> (info & 15))];
    unsigned length = (slot & 15) + 1;
    const Node *node = nodes + (slot >> 4);
    uint8_t *out = lane->out, *end = lane->end;
    lane->info = info = node->info;
    size_t size = info >> SIZE_SHIFT & 31;
    bit += length;
    if (info & IS_COPY) {
        size = load_le16(node->string);
        Job *job = lane->job;
        size_t done = job->start + (size_t)(out - job->out);
        int unused = leading_zeros(done | 1);
        size_t distance = word << length >> unused;
        Copy copy = {(uint16_t)done, (uint16_t)distance, (uint16_t)size};
        if (distance - 1 >= done || size > (size_t)(end - out)) return 0;
        *job->copies_end++ = copy;
        bit += 64 - unused;
    }
    int more = out + size < end && bit <= lane->last_bit;
    lane->bit = bit;
    lane->out = out + size;
    memcpy(out, node, sizeof(Node));
    return more;
}

/* The jobs' codes lie in one buffer, in order. No job has the size 0. */
static inline void decode_jobs(const Node *nodes, const Slot *slots, Job *jobs, int count) {
    const uint8_t *codes = jobs->code;
    Lane lanes[VALUE_LANES];
    int busy = 0, next = 0;
    while (busy < VALUE_LANES && next < count) lanes[busy++] = begin_job(jobs + next++, codes);
    while (busy > 1) {
        for (Lane *lane = lanes; lane < lanes + busy; lane++) {
            if (step(nodes, slots, codes, lane)) continue;
            end_job(lane, codes);
            *lane = next < count ? begin_job(jobs + next++, codes) : lanes[--busy];
        }
    }
    if (busy) {
        Lane last = lanes[0];
        while (step(nodes, slots, codes, &last)) {}
        end_job(&last, codes);
    }
}

/* Make a sound job's copies, once `value` is whole up to the job's end. */
static inline void make_copies(const Job *job, uint8_t *value) {
    for (const Copy *copy = job->copies; copy < job->copies_end; copy++) {
        uint8_t *to = value + copy->start;
        const uint8_t *from = to - copy->distance;
        size_t size = copy->size;
        if (size <= 32 && size <= copy->distance) { /* copy too much, and put the excess back */
            uint8_t source[32], after[32];
            memcpy(source, from, 32);
            memcpy(after, to + size, 32);
            memcpy(to, source, 32);
            memcpy(to + size, after, 32);
        } else {
            for (size_t i = 0; i < size; i++) to[i] = from[i];
        }
    }
}

#endif
