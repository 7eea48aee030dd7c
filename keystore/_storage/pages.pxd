from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cimport cython

from keystore._storage.system.calls cimport finish_loads, load_shared
from keystore._support.buffer cimport Span

# Offsets in a meta page.
cdef enum:
    META_PAGE_SIZE = 40
    META_FREE_ROOT = 80  # of the tree that lists the free pages
    META_FLAGS = 92
    META_PAGE_COUNTS = 96  # of branches, leaves and overflow pages
    META_RECORDS = 120
    META_ROOT = 128
    META_LAST_PAGE = 136
    META_NUMBER = 144
    META_SIZE = 152

cdef enum:
    PAGE_HEADER = 16
    NODE_HEADER = 8
    LARGE_VALUE = 1  # a node's flag


cdef extern from "keystore/_support/compiler.h":
    const uint64_t NO_ROOT "UINT64_MAX"
    uint16_t load16(const uint8_t*) noexcept
    uint32_t load32(const uint8_t*) noexcept
    uint64_t load64(const uint8_t*) noexcept


cdef struct Record:
    Span key
    Span value
    # A cache may keep this address, with its map: it holds in every commit that keeps the value.
    bint is_fixed
    uint64_t leaf  # the number of its page, or 0 if it is not committed
    Py_ssize_t index  # within that page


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
    cdef bint may_be_kept  # by a cache. Otherwise a commit may need its room, or a rename its file.


cdef Map map_file(int fd, size_t size, bint read_ahead)
cdef void read_newest(Map metas, size_t page_size, Commit* out) noexcept
cdef Py_ssize_t rank_in(const Page* page, Span key, bint or_equal) noexcept


cdef inline const uint8_t* node_at(const Page* page, Py_ssize_t index, Span* key) noexcept:
    """A node whose header and key lie within the page, or NULL."""
    cdef size_t offset = load16(page.data + PAGE_HEADER + 2 * index)
    if offset + NODE_HEADER > page.size:
        return NULL
    key.data, key.size = page.data + offset + NODE_HEADER, load16(page.data + offset + 6)
    return page.data + offset if offset + NODE_HEADER + key.size <= page.size else NULL


cdef inline uint64_t pages_in_use(const Commit* commit) noexcept:
    """How many pages hold a commit's records. Only the newest commit can be asked."""
    cdef const uint8_t* counts = commit.page + META_PAGE_COUNTS
    return load64(counts) + load64(counts + 8) + load64(counts + 16)


cdef inline bint is_newest(const Commit* commit) noexcept:
    """Whether `commit` is the file's newest, after all that this thread has read so far.

    A meta page is not written atomically, so its number alone does not show a torn read.
    """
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
    cdef int step(self, const Record* record, int direction, Record* out) except -1
    cdef int require_sound_siblings(self, Span key) except -1
    cdef list first_keys(self)
    cdef bytes last_key(self)
    cdef inline int load(self, uint64_t number, Page* page) except -1
    cdef inline int step_down(self, Page* page, Py_ssize_t index) except -1
    cdef inline int read(self, const Page* leaf, Py_ssize_t index, Record* out) except -1
    cdef object damage(self, uint64_t page, str problem)
