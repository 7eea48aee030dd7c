from libc.stdint cimport uint8_t, uint64_t

cimport cython

from keystore._storage.system cimport finish_loads, load_shared
from keystore._support.buffer cimport Span

# Offsets in a meta page.
cdef enum:
    META_PAGE_SIZE = 40
    META_FLAGS = 92
    META_RECORDS = 120
    META_ROOT = 128
    META_LAST_PAGE = 136
    META_NUMBER = 144
    META_SIZE = 152


cdef struct Record:
    Span key
    Span value
    # A cache may keep this address, with its map: it holds in every commit that keeps the value.
    bint is_fixed


cdef struct Page:  # a branch or a leaf, whose header has been checked
    const uint8_t* data
    size_t size
    uint64_t number
    Py_ssize_t count
    int depth
    bint is_leaf


cdef struct Commit:
    uint64_t number  # LMDB's transaction id
    uint64_t root, last_page, records
    const uint8_t* page  # the meta page that it was read from
    const uint8_t* other_page


@cython.final
@cython.no_gc
cdef class Map:
    cdef const uint8_t* data
    cdef size_t size
    cdef bint may_be_kept  # by a cache. Under `ulimit -v`, a commit may need the map's room.


cdef Map map_file(int fd, size_t size, bint read_ahead)
cdef void read_newest(Map metas, size_t page_size, Commit* out) noexcept


cdef inline bint is_newest(const Commit* commit) noexcept:
    """Whether `commit` is the file's newest, after all that this thread has read so far."""
    finish_loads()
    return (
        load_shared(commit.page + META_NUMBER) == commit.number
        and load_shared(commit.page + META_ROOT) == commit.root
        and load_shared(commit.page + META_LAST_PAGE) == commit.last_page
        and load_shared(commit.page + META_RECORDS) == commit.records
        and load_shared(commit.other_page + META_NUMBER) <= commit.number
    )


@cython.final
cdef class Snapshot:
    cdef Commit commit
    cdef Map map, metas
    cdef size_t page_size
    cdef uint64_t page_count  # of the pages that belong to the commit and lie within the file
    cdef dict memo
    cdef str path
    cdef Snapshot _previous

    cdef Snapshot previous(self)
    cdef int seek(self, Span key, int direction, Record* out) except -1
    cdef list first_keys(self)
    cdef inline int _load(self, uint64_t number, Page* page) except -1
    cdef inline int _step_down(self, Page* page, Py_ssize_t index) except -1
    cdef inline int _read(self, const Page* leaf, Py_ssize_t index, Record* out) except -1
    cdef object _damage(self, uint64_t page, str problem)
