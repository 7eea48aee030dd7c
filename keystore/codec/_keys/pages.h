/* Memory for a snapshot's rows. Large ones ask for huge pages, or many steps would miss the TLB.
 * They get a map of their own, since in malloc's heap that request would outlast them. */
#ifndef KEYSTORE_PAGES_H
#define KEYSTORE_PAGES_H

#include <stdint.h>
#include <stdlib.h>

#define HUGE_PAGE ((size_t)2 << 20)
#define LARGE_ROWS (HUGE_PAGE / 4 * 3)

/* What rows of `size` bytes take: a huge page that would be mostly used counts whole. */
static inline size_t rows_footprint(size_t size) {
    size_t unit = size < LARGE_ROWS ? 64 : size % HUGE_PAGE < LARGE_ROWS ? 1 << 16 : HUGE_PAGE;
    return (size + unit - 1) & ~(unit - 1);
}

#ifdef __linux__
#include <sys/mman.h>

static inline void *allocate_rows(size_t size) {
    size_t taken = rows_footprint(size);
    if (size < LARGE_ROWS) return aligned_alloc(64, taken);
    char *map =
        mmap(NULL, taken + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (map == MAP_FAILED) return NULL;
    size_t before = -(uintptr_t)map & (HUGE_PAGE - 1);
    if (before) munmap(map, before);
    munmap(map + before + taken, HUGE_PAGE - before);
    madvise(map + before, taken, MADV_HUGEPAGE);
    return map + before;
}

static inline void free_rows(void *rows, size_t size) {
    if (size < LARGE_ROWS) free(rows);
    else if (rows) munmap(rows, rows_footprint(size));
}
#else
/* Only Linux takes that request. Not every C library has `aligned_alloc`, so the byte before the
 * rows tells how far they lie from the start of their allocation. */
static inline void *allocate_rows(size_t size) {
    uint8_t *start = malloc(rows_footprint(size) + 64);
    if (!start) return NULL;
    uint8_t *rows = start + 64 - (uintptr_t)start % 64;
    rows[-1] = (uint8_t)(rows - start);
    return rows;
}

static inline void free_rows(void *rows, size_t size) {
    if (rows) free((uint8_t *)rows - ((uint8_t *)rows)[-1]);
}
#endif

#endif
