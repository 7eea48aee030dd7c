/* The system calls of the hot paths, and loads from memory that other processes write. */
#ifndef KEYSTORE_SYSTEM_H
#define KEYSTORE_SYSTEM_H

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <string.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#endif

typedef struct {
    uint64_t device, inode, size, allocated;
} FileStatus;

/* As fstatat. Where it can, it leaves out the times: once they have been read, Linux stamps the
   next write with a finer time, which makes every commit update the inode. */
static inline int file_status(int folder, const char *name, FileStatus *out) {
#if defined(__linux__) && defined(STATX_INO)
    struct statx brief;
    if (statx(folder, name, 0, STATX_INO | STATX_SIZE | STATX_BLOCKS, &brief) == 0) {
        out->device = makedev(brief.stx_dev_major, brief.stx_dev_minor);
        out->inode = brief.stx_ino;
        out->size = brief.stx_size;
        out->allocated = brief.stx_blocks * 512;
        return 0;
    }
#endif
    struct stat full;
    if (fstatat(folder, name, &full, 0) < 0) return -1;
    out->device = full.st_dev;
    out->inode = full.st_ino;
    out->size = full.st_size;
    out->allocated = full.st_blocks * 512;
    return 0;
}

/* Give a file at least `size` bytes. `fallocate` is tried first, as it cannot cut off what a plain
   LMDB program has added since the file was measured. */
static inline int lengthen(int fd, int64_t size) {
    int64_t found = lseek(fd, 0, SEEK_END);
    if (found < 0 || found >= size) return found < 0 ? -1 : 0;
#ifdef __linux__
    int result = fallocate(fd, 0, size - 1, 1);
    if (result == 0 || errno != EOPNOTSUPP) return result;
#endif
    return ftruncate(fd, size);
}

/* Give a file `size` bytes of the disk from `offset` on, without changing its length. */
static inline int allocate_beyond_end(int fd, int64_t offset, int64_t size) {
#ifdef __linux__
    int result;
    do result = fallocate(fd, FALLOC_FL_KEEP_SIZE, offset, size);
    while (result < 0 && errno == EINTR);
    return result;
#else
    errno = EOPNOTSUPP;
    return -1;
#endif
}

/* Open the file of `fd` anew, whatever its name is now. This is safe to call just after a fork. */
static inline int open_by_descriptor(int fd, int flags) {
#ifdef __linux__
    static const char folder[] = "/proc/self/fd/";
    char path[32] = {0}, *start = path + sizeof path - 1;
    do *--start = '0' + fd % 10;
    while (fd /= 10);
    start -= sizeof folder - 1;
    return open(memcpy(start, folder, sizeof folder - 1), flags);
#else
    errno = ENOENT;
    return -1;
#endif
}

/* As dup2, but programs that the process starts do not inherit `target`. */
static inline int duplicate_over(int fd, int target) {
#ifdef __linux__
    return dup3(fd, target, O_CLOEXEC);
#else
    return dup2(fd, target) < 0 ? -1 : fcntl(target, F_SETFD, FD_CLOEXEC);
#endif
}

static inline int is_on_overlay(int fd) {
#ifdef __linux__
    struct statfs system;
    return fstatfs(fd, &system) == 0 && system.f_type == 0x794c7630; /* OVERLAYFS_SUPER_MAGIC */
#else
    return 0;
#endif
}

/* Start a thread that takes no signals, so that they go on waking the program's own threads. */
static inline int start_deaf_thread(void (*run)(void *), void *argument) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    unsigned long thread = PyThread_start_new_thread(run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return thread == (unsigned long)-1 ? -1 : 0;
}

/* Set a lock of `type` on one byte. `command` chooses between the two kinds of record lock. */
static inline int lock_byte(int fd, int command, int type, int64_t offset) {
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = offset, .l_len = 1};
    return fcntl(fd, command, &lock);
}

/* The start of any one lock on the bytes before `stop`, or `stop` if none is locked, or -1. */
static inline int64_t find_lock_before(int fd, int64_t stop) {
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = 0, .l_len = stop};
    if (fcntl(fd, F_GETLK, &lock) < 0) return -1;
    return lock.l_type == F_UNLCK ? stop : lock.l_start;
}

/* The type of any lock on one byte, or F_UNLCK. This process's description locks count too. */
static inline int lock_on_byte(int fd, int64_t offset) {
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = offset, .l_len = 1};
    return fcntl(fd, F_GETLK, &lock) < 0 ? F_UNLCK : lock.l_type;
}

static inline double monotonic(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

/* As `monotonic`, but several times faster, and up to 10 ms behind. */
static inline double rough_time(void) {
#ifdef CLOCK_MONOTONIC_COARSE
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
#else
    return monotonic();
#endif
}

static inline int swap_if(int *at, int expected, int value) {
    return __atomic_compare_exchange_n(at, &expected, value, 0, __ATOMIC_SEQ_CST, __ATOMIC_SEQ_CST);
}

static inline int count_down(int *at) { return __atomic_sub_fetch(at, 1, __ATOMIC_SEQ_CST); }

/* Later loads stay after this one. */
static inline uint64_t load_shared(const void *at) {
    return __atomic_load_n((const uint64_t *)at, __ATOMIC_ACQUIRE);
}

/* Later loads stay after all earlier ones. */
static inline void finish_loads(void) { __atomic_thread_fence(__ATOMIC_ACQUIRE); }

/* Other processes see this store before any later load happens. */
static inline void store_shared(void *at, uint64_t value) {
    __atomic_store_n((uint64_t *)at, value, __ATOMIC_SEQ_CST);
    __atomic_thread_fence(__ATOMIC_SEQ_CST);
}

#endif
