/* Memory for a snapshot's rows. Large ones ask for huge pages, or many steps would miss the TLB.
 * They get a map of their own, since in malloc's heap that request would outlast them. */
#ifndef KEYSTORE_PAGES_H
#define KEYSTORE_PAGES_H

#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>

#define HUGE_PAGE ((size_t)2 << 20)
#define LARGE_ROWS (HUGE_PAGE / 4 * 3)

/* What rows of `size` bytes take: a huge page that would be mostly used counts whole. */
static inline size_t rows_footprint(size_t size) {
    size_t unit = size < LARGE_ROWS ? 64 : size % HUGE_PAGE < LARGE_ROWS ? 1 << 16 : HUGE_PAGE;
    return (size + unit - 1) & -unit;
}

static inline void *allocate_rows(size_t size) {
    size_t taken = rows_footprint(size);
    if (size < LARGE_ROWS) return aligned_alloc(64, taken);
    char *map =
        mmap(NULL, taken + HUGE_PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (map == MAP_FAILED) return NULL;
    size_t before = -(uintptr_t)map & (HUGE_PAGE - 1);
    if (before) munmap(map, before);
    munmap(map + before + taken, HUGE_PAGE - before);
#ifdef MADV_HUGEPAGE
    madvise(map + before, taken, MADV_HUGEPAGE);
#endif
    return map + before;
}

static inline void free_rows(void *rows, size_t size) {
    if (size < LARGE_ROWS) free(rows);
    else if (rows) munmap(rows, rows_footprint(size));
}

#endif
