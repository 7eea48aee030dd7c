/* Memory that other processes or threads write meanwhile.
 *
 * A lookup that takes no lock works as the reader of a sequence lock does. It loads the commit's
 * number with `load_shared`, reads pages, calls `finish_loads`, and loads the number again. On a
 * processor that reorders loads, such as Arm's, the first keeps the pages from being read too early
 * and the second from being read too late. The writer's side is LMDB's: it writes a commit's pages
 * and then its meta page by separate system calls, and each takes and releases the file's lock in
 * the kernel. Pages are reused only by a later commit, which `store_shared` precedes. */
#ifndef KEYSTORE_ATOMICS_H
#define KEYSTORE_ATOMICS_H

#include <stdatomic.h>
#include <stdint.h>

static inline int swap_if(int *at, int expected, int value) {
    return atomic_compare_exchange_strong((atomic_int *)at, &expected, value);
}

static inline int count_down(int *at) { return atomic_fetch_sub((atomic_int *)at, 1) - 1; }

/* Later loads stay after this one. */
static inline uint64_t load_shared(const void *at) {
    return atomic_load_explicit((atomic_ullong *)at, memory_order_acquire);
}

/* Later loads stay after all earlier ones. */
static inline void finish_loads(void) { atomic_thread_fence(memory_order_acquire); }

/* Other processes see this store after all earlier ones, and before any later load happens. */
static inline void store_shared(void *at, uint64_t value) {
    atomic_store((atomic_ullong *)at, value);
    atomic_thread_fence(memory_order_seq_cst);
}

#endif
