/* The layout of LMDB 0.9's lock file: MDB_txninfo and MDB_reader in its mdb.c. */
#include <pthread.h>
#include <stdint.h>

#define NO_COMMIT UINT64_MAX

#ifdef __linux__
typedef pthread_mutex_t Mutex;
#else
typedef struct {
    char semaphore_name[32];
} Mutex;
#endif

typedef struct __attribute__((aligned(64))) {
    uint64_t commit; /* no page of this commit or a later one is reused */
    volatile int pid; /* 0 in a free slot */
} Slot;

/* Whether a living thread holds one of LMDB's robust mutexes. Only on Linux can we tell: there the
   mutex has a word with its holder's id, which the system clears when the holder dies. */
static inline int is_held(const Mutex *mutex) {
#if defined(__GLIBC__) && defined(__linux__)
    return (*(const volatile int *)&mutex->__data.__lock & 0x3fffffff) != 0;
#elif defined(__linux__)
    return (((const volatile int *)mutex)[1] & 0x3fffffff) != 0; /* musl */
#else
    return 0;
#endif
}

typedef struct {
    uint32_t magic, format;
    Mutex readers_mutex;
    uint64_t newest; /* picks the meta page for every transaction */
    volatile unsigned slots_used;
    Mutex writers_mutex __attribute__((aligned(64)));
    Slot slots[];
} Table;
