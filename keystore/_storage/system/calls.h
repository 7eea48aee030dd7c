/* What the kernels ask of the operating system. posix.c and windows.c each implement all of it.
 *
 * Files and folders are descriptors, and paths are what `os.fsencode` gives. Unless a call says
 * otherwise, it returns -1 and sets `errno` if it fails. None needs the GIL. */
#ifndef KEYSTORE_CALLS_H
#define KEYSTORE_CALLS_H

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <stdint.h>

/* How systems differ in ways that no call can hide:
 *
 * MAPS_END_WITH_FILE     No map can pass its file's end, so LMDB makes the file as long as its map.
 * OPEN_FILES_KEEP_NAMES  A file that is open or mapped cannot be replaced, deleted or cut short.
 * SIGNALS_END_WAITS      Ctrl-C ends a wait for a lock, and other threads can use the descriptor.
 * LMDB_LOCKS_PIDS        LMDB tells living processes by record locks on its lock file.
 * LMDB_HAS_DESCRIPTORS   LMDB opens its files as descriptors, and not as bare handles.
 * META_NEEDS_FLUSH       LMDB's last write of a durable commit may stay in the drive's cache.
 * RAN_FIRST_RELEASE      A release that knows only format 1 may share a store with this one. */
#ifdef _WIN32
enum { MAPS_END_WITH_FILE = 1, OPEN_FILES_KEEP_NAMES = 1 };
enum { SIGNALS_END_WAITS = 0, LMDB_LOCKS_PIDS = 0, RAN_FIRST_RELEASE = 0 };
enum { LMDB_HAS_DESCRIPTORS = 0, META_NEEDS_FLUSH = 1 };

/* The constants of POSIX that Windows lacks. */
enum { AT_FDCWD = -100, O_DIRECTORY = 1 << 24, O_NOFOLLOW = 1 << 25 };
enum { LOCK_SH = 1, LOCK_EX = 2, LOCK_NB = 4, LOCK_UN = 8 };
enum { F_RDLCK, F_WRLCK, F_UNLCK, F_SETLK = -1 };
#ifndef EDQUOT
#define EDQUOT 10069 /* as Python has it */
#endif
#else
#include <sys/file.h>
enum { MAPS_END_WITH_FILE = 0, OPEN_FILES_KEEP_NAMES = 0 };
enum { SIGNALS_END_WAITS = 1, LMDB_LOCKS_PIDS = 1, RAN_FIRST_RELEASE = 1, LMDB_HAS_DESCRIPTORS = 1 };
#ifdef __APPLE__
enum { META_NEEDS_FLUSH = 1 };
#else
enum { META_NEEDS_FLUSH = 0 };
#endif
#endif

/* Descriptors. Programs that the process starts inherit none, except a `duplicate`. */

int open_at(int folder, const char *name, int flags, int mode);
void close_descriptor(int fd);
/* Open the file of `fd` anew, whatever its name is now. This is safe to call just after a fork. */
int open_by_descriptor(int fd, int flags);
int duplicate(int fd);
int duplicate_over(int fd, int target);
int access_mode(int fd); /* O_RDONLY or O_RDWR */
void keep_from_programs(int fd);

/* Files */

typedef struct {
    uint64_t device, inode, size, allocated;
} FileStatus;

/* Of a name within a folder, or of the descriptor itself if `name` is NULL. */
int file_status(int fd, const char *name, FileStatus *out);
int is_on_overlay(int fd);
int64_t file_size(int fd);
int set_file_size(int fd, int64_t size);
int lengthen(int fd, int64_t size); /* to at least that size */
/* Give a file `size` bytes of the disk from `offset` on, without changing its length. */
int allocate_beyond_end(int fd, int64_t offset, int64_t size);
uint64_t file_size_limit(void); /* UINT64_MAX for none */
int64_t read_into(int fd, void *out, size_t size, int64_t offset);
int64_t write_from(int fd, const void *data, size_t size, int64_t offset);

/* Maps */

/* NULL on failure. Where MAPS_END_WITH_FILE, `*size` is lowered to the file's. */
void *map_memory(int fd, size_t *size, int writable);
void unmap_memory(const void *map, size_t size);
void stop_read_ahead(const void *map, size_t size);
int is_address_space_limited(void);
int has_address_space(size_t size);

/* Locks. They end with the process, and keep nobody from reading or writing. */

/* As `flock`, for a file or a folder. A change of mode first gives up the old lock. */
int lock_file(int fd, int mode);
/* Set a lock of `type` on one byte, or fail with EAGAIN or EACCES. `command` is F_SETLK for one of
 * LMDB's record locks, or else what `description_lock_command` gave. Lock no byte twice. */
int lock_byte(int fd, int command, int type, int64_t offset);
/* Any locked byte before `stop`, or `stop` if there is none. */
int64_t find_lock_before(int fd, int64_t stop);
/* Whether a lock of `type` on one byte would be refused. `fd` itself must have none there, except
 * that it may have a shared one if `type` is F_RDLCK. */
int is_byte_taken(int fd, int type, int64_t offset);

/* The named locks that LMDB uses where it has no shared mutexes. A semaphore, as on macOS, stays
 * HELD when its holder dies. A mutex of Windows is then ABANDONED, which also takes it. */

enum { HELD, TAKEN, ABANDONED };
void *open_named_lock(const char *name); /* NULL on failure */
int try_named_lock(void *lock);
void release_named_lock(void *lock);
void close_named_lock(void *lock);

/* Processes, threads and time */

int process_id(void);
void call_in_forked_children(void (*handler)(void));
/* Start a thread that takes no signals, so that they go on waking the program's own threads. */
int start_deaf_thread(void (*run)(void *), void *argument);
double monotonic(void);
double rough_time(void); /* as `monotonic`, but maybe faster, and up to 10 ms behind */

#endif
