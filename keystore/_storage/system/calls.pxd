from cpython.exc cimport PyErr_SetFromErrno
from libc.stdint cimport int64_t, uint64_t


cdef extern from "keystore/_storage/system/calls.h" nogil:
    const bint MAPS_END_WITH_FILE, OPEN_FILES_KEEP_NAMES, SIGNALS_END_WAITS
    const bint LMDB_LOCKS_PIDS, LMDB_HAS_DESCRIPTORS, META_NEEDS_FLUSH, RAN_FIRST_RELEASE

    enum: AT_FDCWD, O_RDONLY, O_RDWR, O_APPEND, O_CREAT, O_EXCL, O_DIRECTORY, O_NOFOLLOW, EDQUOT
    enum: LOCK_SH, LOCK_EX, LOCK_NB, LOCK_UN, F_RDLCK, F_WRLCK, F_UNLCK, F_SETLK
    enum: HELD, TAKEN, ABANDONED

    ctypedef struct FileStatus:
        uint64_t device, inode, size, allocated

    int open_at(int folder, const char* name, int flags, int mode)
    void close_descriptor(int fd)
    int open_by_descriptor(int fd, int flags)
    int duplicate(int fd)
    int duplicate_over(int fd, int target)
    int access_mode(int fd)
    void keep_from_programs(int fd)

    int file_status(int fd, const char* name, FileStatus* out)
    bint is_on_overlay(int fd)
    int64_t file_size(int fd)
    int set_file_size(int fd, int64_t size)
    int lengthen(int fd, int64_t size)
    int allocate_beyond_end(int fd, int64_t offset, int64_t size)
    uint64_t file_size_limit()
    int64_t read_into(int fd, void* out, size_t size, int64_t offset)
    int64_t write_from(int fd, const void* data, size_t size, int64_t offset)

    void* map_memory(int fd, size_t* size, bint writable)
    void unmap_memory(const void* map, size_t size)
    void stop_read_ahead(const void* map, size_t size)
    bint is_address_space_limited()
    bint has_address_space(size_t size)

    int lock_file(int fd, int mode)
    int lock_byte(int fd, int command, int type, int64_t offset)
    int64_t find_lock_before(int fd, int64_t stop)
    bint is_byte_taken(int fd, int type, int64_t offset)

    void* open_named_lock(const char* name)
    int try_named_lock(void* lock)
    void release_named_lock(void* lock)
    void close_named_lock(void* lock)

    int process_id()
    void call_in_forked_children(void (*handler)() noexcept nogil)
    int start_deaf_thread(void (*run)(void*) noexcept nogil, void* argument)
    double monotonic()
    double rough_time()

cdef extern from "keystore/_storage/system/atomics.h" nogil:
    bint swap_if(int* at, int expected, int value)
    int count_down(int* at)
    uint64_t load_shared(const void* at)
    void finish_loads()
    void store_shared(void* at, uint64_t value)

cdef extern from "Python.h":
    unsigned long this_thread "PyThread_get_thread_ident"()


cdef inline int raise_errno() except -1:
    PyErr_SetFromErrno(OSError)
    return -1


cdef int raise_cannot_lock(int code) except -1
cdef int wait_for_lock(int fd, int mode) except -1


cdef inline int status_by_name(int folder, const char* name, int fd, FileStatus* out) noexcept:
    """Of what now has the name under which `fd` was opened. Where that must be `fd`, it is asked.

    On Windows a look by name opens the file, which is slow. For a symbolic link, pass -1 as `fd`.
    """
    if OPEN_FILES_KEEP_NAMES and fd >= 0:
        return file_status(fd, NULL, out)
    return file_status(folder, name, out)
