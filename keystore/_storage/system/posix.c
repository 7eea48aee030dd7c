/* calls.h for Linux, macOS and the like. */
#include <Python.h>

#include <pthread.h>
#include <semaphore.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#endif

#include "keystore/_storage/system/calls.h"

int open_at(int folder, const char *name, int flags, int mode) {
    return openat(folder, name, flags | O_CLOEXEC, mode);
}

void close_descriptor(int fd) { close(fd); }

int open_by_descriptor(int fd, int flags) {
#ifdef __linux__
    static const char folder[] = "/proc/self/fd/";
    char path[32] = {0}, *start = path + sizeof path - 1;
    do *--start = '0' + fd % 10;
    while (fd /= 10);
    start -= sizeof folder - 1;
    return open(memcpy(start, folder, sizeof folder - 1), flags | O_CLOEXEC);
#else
    errno = ENOENT;
    return -1;
#endif
}

int duplicate(int fd) { return dup(fd); }

int duplicate_over(int fd, int target) {
#ifdef __linux__
    return dup3(fd, target, O_CLOEXEC);
#else
    return dup2(fd, target) < 0 ? -1 : fcntl(target, F_SETFD, FD_CLOEXEC);
#endif
}

int access_mode(int fd) { return fcntl(fd, F_GETFL) & O_ACCMODE; }
void keep_from_programs(int fd) { fcntl(fd, F_SETFD, FD_CLOEXEC); }

/* Where it can, it leaves out the times: once they have been read, Linux stamps the next write with
   a finer time, which makes every commit update the inode. */
int file_status(int fd, const char *name, FileStatus *out) {
#if defined(__linux__) && defined(STATX_INO)
    struct statx brief;
    if (name && statx(fd, name, 0, STATX_INO | STATX_SIZE | STATX_BLOCKS, &brief) == 0) {
        out->device = makedev(brief.stx_dev_major, brief.stx_dev_minor);
        out->inode = brief.stx_ino;
        out->size = brief.stx_size;
        out->allocated = brief.stx_blocks * 512;
        return 0;
    }
#endif
    struct stat full;
    if ((name ? fstatat(fd, name, &full, 0) : fstat(fd, &full)) < 0) return -1;
    out->device = full.st_dev;
    out->inode = full.st_ino;
    out->size = full.st_size;
    out->allocated = full.st_blocks * 512;
    return 0;
}

int is_on_overlay(int fd) {
#ifdef __linux__
    struct statfs system;
    return fstatfs(fd, &system) == 0 && system.f_type == 0x794c7630; /* OVERLAYFS_SUPER_MAGIC */
#else
    return 0;
#endif
}

int64_t file_size(int fd) { return lseek(fd, 0, SEEK_END); }
int set_file_size(int fd, int64_t size) { return ftruncate(fd, size); }

/* `fallocate` is tried first, as it cannot cut off what a plain LMDB program has added since the
   file was measured. */
int lengthen(int fd, int64_t size) {
    int64_t found = file_size(fd);
    if (found < 0 || found >= size) return found < 0 ? -1 : 0;
#ifdef __linux__
    int result = fallocate(fd, 0, size - 1, 1);
    if (result == 0 || errno != EOPNOTSUPP) return result;
#endif
    return ftruncate(fd, size);
}

int allocate_beyond_end(int fd, int64_t offset, int64_t size) {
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

static uint64_t limit_on(int resource) {
    struct rlimit limit;
    int has_none = getrlimit(resource, &limit) < 0 || limit.rlim_cur == RLIM_INFINITY;
    return has_none ? UINT64_MAX : limit.rlim_cur;
}

uint64_t file_size_limit(void) { return limit_on(RLIMIT_FSIZE); }

int64_t read_into(int fd, void *out, size_t size, int64_t offset) {
    return pread(fd, out, size, offset);
}

int64_t write_from(int fd, const void *data, size_t size, int64_t offset) {
    return pwrite(fd, data, size, offset);
}

void *map_memory(int fd, size_t *size, int writable) {
    void *map = mmap(NULL, *size, PROT_READ | (writable ? PROT_WRITE : 0), MAP_SHARED, fd, 0);
    return map == MAP_FAILED ? NULL : map;
}

void unmap_memory(const void *map, size_t size) { munmap((void *)map, size); }

void stop_read_ahead(const void *map, size_t size) {
    posix_madvise((void *)map, size, POSIX_MADV_RANDOM);
}

int is_address_space_limited(void) { return limit_on(RLIMIT_AS) != UINT64_MAX; }

int has_address_space(size_t size) {
    void *room = mmap(NULL, size, PROT_NONE, MAP_PRIVATE | MAP_ANON, -1, 0);
    if (room != MAP_FAILED) munmap(room, size);
    return room != MAP_FAILED;
}

int lock_file(int fd, int mode) { return flock(fd, mode); }

int lock_byte(int fd, int command, int type, int64_t offset) {
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = offset, .l_len = 1};
    return fcntl(fd, command, &lock);
}

int64_t find_lock_before(int fd, int64_t stop) {
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET, .l_start = 0, .l_len = stop};
    if (fcntl(fd, F_GETLK, &lock) < 0) return -1;
    return lock.l_type == F_UNLCK ? stop : lock.l_start;
}

int is_byte_taken(int fd, int type, int64_t offset) {
    struct flock lock = {.l_type = type, .l_whence = SEEK_SET, .l_start = offset, .l_len = 1};
    return fcntl(fd, F_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
}

void *open_named_lock(const char *name) {
    sem_t *semaphore = sem_open(name, 0);
    return semaphore == SEM_FAILED ? NULL : semaphore;
}

/* It takes all that the semaphore has, so that one that was released twice is a lock again. */
int try_named_lock(void *lock) {
    int result = HELD;
    while (sem_trywait(lock) == 0) result = TAKEN;
    return result;
}

void release_named_lock(void *lock) { sem_post(lock); }
void close_named_lock(void *lock) { sem_close(lock); }

int process_id(void) { return getpid(); }
void call_in_forked_children(void (*handler)(void)) { pthread_atfork(NULL, NULL, handler); }

int start_deaf_thread(void (*run)(void *), void *argument) {
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    unsigned long thread = PyThread_start_new_thread(run, argument);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return thread == (unsigned long)-1 ? -1 : 0;
}

static double seconds_on(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec + now.tv_nsec * 1e-9;
}

double monotonic(void) { return seconds_on(CLOCK_MONOTONIC); }

double rough_time(void) {
#ifdef CLOCK_MONOTONIC_COARSE
    return seconds_on(CLOCK_MONOTONIC_COARSE);
#else
    return monotonic();
#endif
}
