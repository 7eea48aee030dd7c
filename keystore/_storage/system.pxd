from cpython.exc cimport PyErr_CheckSignals, PyErr_SetFromErrno
from libc.errno cimport EINTR, errno
from libc.stdint cimport int64_t, uint64_t

cdef extern from "keystore/_storage/system.h" nogil:
    ctypedef struct FileStatus:
        uint64_t device, inode, size, allocated

    enum: AT_FDCWD, F_RDLCK, F_WRLCK, F_UNLCK, F_SETLK

    int file_status(int folder, const char* name, FileStatus* out)
    int lengthen(int fd, int64_t size)
    int allocate_beyond_end(int fd, int64_t offset, int64_t size)
    int lock_byte(int fd, int command, int type, int64_t offset)
    int64_t find_lock_before(int fd, int64_t stop)
    int lock_on_byte(int fd, int64_t offset)
    int open_by_descriptor(int fd, int flags)
    int duplicate_over(int fd, int target)
    bint is_on_overlay(int fd)
    int start_deaf_thread(void (*run)(void*) noexcept nogil, void* argument)
    double monotonic()
    double rough_time()
    bint swap_if(int* at, int expected, int value)
    int count_down(int* at)
    uint64_t load_shared(const void* at)
    void finish_loads()
    void store_shared(void* at, uint64_t value)

cdef extern from "<fcntl.h>" nogil:
    int openat(int folder, const char* name, int flags)

cdef extern from "<sys/file.h>" nogil:
    enum: LOCK_SH, LOCK_EX, LOCK_NB, LOCK_UN
    int flock(int fd, int operation)

cdef extern from "Python.h":
    unsigned long this_thread "PyThread_get_thread_ident"()


cdef inline int raise_errno() except -1:
    PyErr_SetFromErrno(OSError)
    return -1


cdef inline int wait_for_flock(int fd, int mode) except -1:
    """Other threads and signal handlers run meanwhile, but none runs once the lock is taken."""
    cdef int failure
    while True:
        with nogil:
            failure = errno if flock(fd, mode) < 0 else 0
        if failure == 0:
            return 0
        if failure != EINTR:
            from keystore._storage.failures import cannot_lock
            raise cannot_lock(failure)
        PyErr_CheckSignals()
