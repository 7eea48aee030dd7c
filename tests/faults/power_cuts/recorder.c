/* An LD_PRELOAD library that logs what a process does to the files under $RECORDER_ROOT.
 *
 * Each call that succeeded appends one event to $RECORDER_LOG: four 64-bit numbers (kind, inode,
 * number, size), and then `size` bytes. recording.py reads them. A way of writing that is missing
 * here is noticed, because replaying the log then does not give the real files.
 */
#define _GNU_SOURCE
#undef _FORTIFY_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <unistd.h>

/* The same order as `Kind` in disk.py, which says what each holds. */
enum { CREATE, MKDIR, LINK, REMOVE, RENAME, WRITE, RESIZE, FLUSH, FLUSH_WRITE };

#define REAL(name) ((__typeof__(&name))dlsym(RTLD_NEXT, #name))

static const char *root;
static int log_fd = -1;

__attribute__((constructor)) static void start(void) {
    root = getenv("RECORDER_ROOT");
    log_fd = REAL(open)(getenv("RECORDER_LOG"), O_WRONLY | O_APPEND | O_CLOEXEC);
    if (!root || log_fd < 0) abort();
}

static void emit(int kind, uint64_t inode, uint64_t number, const void *data, size_t size) {
    uint64_t head[] = {kind, inode, number, size};
    struct iovec parts[] = {{head, sizeof head}, {(void *)data, size}};
    if (syscall(SYS_writev, log_fd, parts, 2) != (long)(sizeof head + size)) abort();
}

/* The part of an absolute path that follows the root, or NULL if it lies elsewhere. */
static const char *within_root(const char *path) {
    if (!root) return NULL;
    size_t n = strlen(root);
    return !strncmp(path, root, n) && (path[n] == '/' || !path[n]) ? path + n : NULL;
}

static int path_of(int fd, char *path) {
    char link[32];
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    ssize_t n = readlink(link, path, PATH_MAX - 1);
    path[n < 0 ? 0 : n] = 0;
    return n > 0;
}

static int watched(int fd, struct stat *status) {
    char path[PATH_MAX];
    return path_of(fd, path) && within_root(path) && !fstat(fd, status);
}

/* Put in `out` the path from the root to the entry `path`, which need not exist. */
static int locate(int at, const char *path, char *out) {
    char copy[PATH_MAX], parent[PATH_MAX];
    snprintf(copy, sizeof copy, "%s", path);
    for (size_t n = strlen(copy); n > 1 && copy[n - 1] == '/';) copy[--n] = 0;
    char *slash = strrchr(copy, '/');
    if (slash) *slash = 0;
    int fd = REAL(openat)(at, slash ? copy : ".", O_PATH | O_CLOEXEC);
    if (fd < 0) return 0;
    const char *rest = path_of(fd, parent) ? within_root(parent) : NULL;
    close(fd);
    return rest && snprintf(out, PATH_MAX, "%s/%s", rest, slash ? slash + 1 : copy) < PATH_MAX;
}

/* Folders */

static int named(int result, int kind, int at, const char *path) {
    char place[PATH_MAX];
    struct stat status = {0};
    if (result >= 0 && locate(at, path, place)) {
        fstatat(at, path, &status, AT_SYMLINK_NOFOLLOW);
        emit(kind, status.st_ino, 0, place, strlen(place));
    }
    return result;
}

int mkdirat(int at, const char *path, mode_t mode) {
    return named(REAL(mkdirat)(at, path, mode), MKDIR, at, path);
}
int unlinkat(int at, const char *path, int flags) {
    return named(REAL(unlinkat)(at, path, flags), REMOVE, at, path);
}
int linkat(int from_at, const char *from, int at, const char *path, int flags) {
    return named(REAL(linkat)(from_at, from, at, path, flags), LINK, at, path);
}
int renameat(int from_at, const char *from, int to_at, const char *to) {
    char places[2 * PATH_MAX];
    int result = REAL(renameat)(from_at, from, to_at, to);
    if (!result && locate(from_at, from, places)) {
        size_t first = strlen(places) + 1;
        if (!locate(to_at, to, places + first)) abort();
        emit(RENAME, 0, 0, places, first + strlen(places + first));
    }
    return result;
}
int mkdir(const char *path, mode_t mode) { return mkdirat(AT_FDCWD, path, mode); }
int unlink(const char *path) { return unlinkat(AT_FDCWD, path, 0); }
int rmdir(const char *path) { return unlinkat(AT_FDCWD, path, AT_REMOVEDIR); }
int link(const char *from, const char *to) { return linkat(AT_FDCWD, from, AT_FDCWD, to, 0); }
int rename(const char *from, const char *to) { return renameat(AT_FDCWD, from, AT_FDCWD, to); }

/* Sizes */

static int resized(int result, int fd) {
    struct stat status;
    if (!result && watched(fd, &status)) emit(RESIZE, status.st_ino, status.st_size, NULL, 0);
    return result;
}

int ftruncate(int fd, off_t size) { return resized(REAL(ftruncate)(fd, size), fd); }
int fallocate(int fd, int mode, off_t offset, off_t size) {
    return resized(REAL(fallocate)(fd, mode, offset, size), fd);
}
int posix_fallocate(int fd, off_t offset, off_t size) {
    return resized(REAL(posix_fallocate)(fd, offset, size), fd);
}
int truncate(const char *path, off_t size) {
    int fd = open(path, O_WRONLY | O_CLOEXEC);
    if (fd < 0) return -1;
    int result = ftruncate(fd, size), error = errno;
    close(fd);
    errno = error;
    return result;
}

/* Opening */

static int open_file(int at, const char *path, int flags, va_list rest) {
    struct stat status;
    int nameless = (flags & O_TMPFILE) == O_TMPFILE;
    mode_t mode = nameless || flags & O_CREAT ? va_arg(rest, mode_t) : 0;
    int is_new = flags & O_CREAT && fstatat(at, path, &status, 0);
    int fd = REAL(openat)(at, path, flags, mode);
    if (fd < 0) return fd;
    if (nameless && watched(fd, &status)) emit(CREATE, status.st_ino, 0, NULL, 0);
    else if (is_new) named(fd, CREATE, at, path);
    else if (flags & O_TRUNC) resized(0, fd);
    return fd;
}

int open(const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(AT_FDCWD, path, flags, rest);
    va_end(rest);
    return fd;
}
int openat(int at, const char *path, int flags, ...) {
    va_list rest;
    va_start(rest, flags);
    int fd = open_file(at, path, flags, rest);
    va_end(rest);
    return fd;
}

/* Writing. An offset of -1 stands for the descriptor's own position. */

static ssize_t written(ssize_t size, int fd, const struct iovec *parts, off_t offset, int flags) {
    struct stat status;
    if (size <= 0 || !watched(fd, &status)) return size;
    if (offset < 0) offset = lseek(fd, 0, SEEK_CUR) - size;
    char *data = malloc(size);
    if (!data) abort();
    for (size_t done = 0, n; done < (size_t)size; done += n, parts++) {
        n = parts->iov_len < size - done ? parts->iov_len : size - done;
        memcpy(data + done, parts->iov_base, n);
    }
    emit(WRITE, status.st_ino, offset, data, size);
    free(data);
    if (fcntl(fd, F_GETFL) & O_DSYNC || flags & (RWF_DSYNC | RWF_SYNC))
        emit(FLUSH_WRITE, status.st_ino, 0, NULL, 0);
    return size;
}

ssize_t write(int fd, const void *data, size_t size) {
    return written(REAL(write)(fd, data, size), fd, &(struct iovec){(void *)data, size}, -1, 0);
}
ssize_t pwrite(int fd, const void *data, size_t size, off_t offset) {
    struct iovec part = {(void *)data, size};
    return written(REAL(pwrite)(fd, data, size, offset), fd, &part, offset, 0);
}
ssize_t writev(int fd, const struct iovec *parts, int count) {
    return written(REAL(writev)(fd, parts, count), fd, parts, -1, 0);
}
ssize_t pwritev(int fd, const struct iovec *parts, int count, off_t offset) {
    return written(REAL(pwritev)(fd, parts, count, offset), fd, parts, offset, 0);
}
ssize_t pwritev2(int fd, const struct iovec *parts, int count, off_t offset, int flags) {
    return written(REAL(pwritev2)(fd, parts, count, offset, flags), fd, parts, offset, flags);
}

/* Flushing */

static int flushed(int result, int fd) {
    struct stat status;
    if (!result && watched(fd, &status)) emit(FLUSH, status.st_ino, 0, NULL, 0);
    return result;
}

int fsync(int fd) { return flushed(REAL(fsync)(fd), fd); }
int fdatasync(int fd) { return flushed(REAL(fdatasync)(fd), fd); }

/* On a 64-bit machine these are other names for the same calls. */

#define ALIAS(name, target) __typeof__(name) name __attribute__((alias(#target)))
ALIAS(open64, open);
ALIAS(openat64, openat);
ALIAS(pwrite64, pwrite);
ALIAS(pwritev64, pwritev);
ALIAS(pwritev64v2, pwritev2);
ALIAS(truncate64, truncate);
ALIAS(ftruncate64, ftruncate);
ALIAS(fallocate64, fallocate);
ALIAS(posix_fallocate64, posix_fallocate);
