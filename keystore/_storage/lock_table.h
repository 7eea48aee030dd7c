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

typedef struct {
    uint32_t magic, format;
    Mutex readers_mutex;
    uint64_t newest; /* picks the meta page for every transaction */
    volatile unsigned slots_used;
    Mutex writers_mutex __attribute__((aligned(64)));
    Slot slots[];
} Table;
