/* The layouts of LMDB 0.9's lock file: MDB_txninfo and MDB_reader in its mdb.c. */
#include <stdint.h>
#include <string.h>

#define NO_COMMIT UINT64_MAX

typedef struct {
    _Alignas(64) uint64_t commit; /* no page of this commit or a later one is reused */
    volatile int pid;             /* 0 in a free slot */
    volatile uint32_t thread[2];  /* LMDB writes to one of these as it gives the slot out */
} Slot;

/* On macOS and Windows, the file holds the names of LMDB's two locks. */
typedef struct {
    uint32_t magic, format;
    char readers_lock[32];
    uint64_t newest;
    unsigned slots_used;
    _Alignas(64) char writers_lock[32];
    uint64_t mark; /* ours, in LMDB's padding */
} NamedHead;

/* Where the parts of a lock file are. */
typedef struct {
    uint64_t *newest; /* picks the meta page for every transaction */
    volatile unsigned *slots_used;
    Slot *slots;
    NamedHead *named;   /* NULL if the file holds the locks themselves */
    int *writers_state; /* NULL if it does not */
} Layout;

/* A robust mutex has a word with its holder's id, which the system clears if the holder dies. */
static inline int is_held(const volatile int *state) { return (*state & 0x3fffffff) != 0; }

static inline int has_semaphores(const NamedHead *head) {
    return !memcmp(head->readers_lock, "/MDBr", 5);
}

#ifdef __linux__
#include <pthread.h>

typedef struct {
    uint32_t magic, format;
    pthread_mutex_t readers_mutex;
    uint64_t newest;
    unsigned slots_used;
    _Alignas(64) pthread_mutex_t writers_mutex;
} MutexHead;

#define HEAD_SIZE_AT_MOST sizeof(MutexHead)
#else
#define HEAD_SIZE_AT_MOST sizeof(NamedHead)
#endif

static inline Layout layout_of(void *file) {
    NamedHead *named = file;
#ifdef __linux__
    if (!has_semaphores(named)) { /* LMDB can be built with them here too */
        MutexHead *head = file;
        int *state = (int *)&head->writers_mutex;
#ifndef __GLIBC__
        state++; /* musl */
#endif
        return (Layout){&head->newest, &head->slots_used, (Slot *)(head + 1), NULL, state};
    }
#endif
    return (Layout){&named->newest, &named->slots_used, (Slot *)(named + 1), named, NULL};
}
