/* Preloaded, this lets a test act during a flush and choose how it ends. Each hook is called once
   the data is in the system's cache, as on a real disk, and returns an error number or 0. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <sys/syscall.h>
#include <unistd.h>

int (*flushing_pages)(void), (*flushing_meta_page)(void);

static ssize_t outcome(ssize_t result, int (*hook)(void)) {
    int failure = result >= 0 && hook ? hook() : 0;
    if (failure) errno = failure;
    return failure ? -1 : result;
}

int fdatasync(int fd) { return outcome(syscall(SYS_fdatasync, fd), flushing_pages); }

/* LMDB writes a durable commit's meta page through a descriptor that flushes each write. */
ssize_t pwrite(int fd, const void *data, size_t size, off_t offset) {
    int flushes = fcntl(fd, F_GETFL) & O_DSYNC;
    return outcome(syscall(SYS_pwrite64, fd, data, size, offset), flushes ? flushing_meta_page : 0);
}

ssize_t pwrite64(int fd, const void *data, size_t size, off64_t offset) {
    return pwrite(fd, data, size, offset);
}
