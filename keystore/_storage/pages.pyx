"""Reads the main database of an LMDB 0.9 file in place, without LMDB.

The file is a B+ tree of pages, in the machine's byte order. Pages 0 and 1 are meta pages: commit N
writes its root to page N & 1, after all its other pages. Every page starts with a header:

    number: u64 | unused: u16 | flags: u16 | end of the offsets: u16 | start of the nodes: u16

In a branch or a leaf, the u16 offsets of its nodes follow, in key order. A node is

    size: u32 | flags: u16 | key size: u16 | key | value

In a branch, the first 48 bits are a child's page number and there is no value; the first node's key
counts as less than any. A large value fills overflow pages, behind one header, and its node holds
the first one's number.

Any byte may be damaged, or may change during a read that holds no lock. So each is read once, and
checked before it is used.
"""

from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t

cimport cython

from keystore._storage.system.calls cimport (
    load_shared, map_memory, raise_errno, stop_read_ahead, unmap_memory,
)
from keystore._support.buffer cimport Span, bytes_of, compare, load_be64, prefetch_span

from keystore._errors import CorruptionError

cdef extern from "keystore/_support/compiler.h":
    ctypedef struct Wide:  # a number of 128 bits
        pass

    Wide wide_of(uint64_t high, uint64_t low)
    uint64_t high_half(Wide)
    Wide wide_and(Wide, Wide)
    bint wide_below(Wide, Wide)
    bint wide_equal(Wide, Wide)

cdef extern from *:
    bint likely(bint) noexcept

cdef enum:
    BRANCH = 1
    LEAF = 2
    KIND = 0x6F  # the flags that tell what a page is
    MAX_DEPTH = 32  # as in LMDB
    LARGE_TREE = 16384  # records, from which on most leaves are not in the processor's cache
    HEAD = 16  # bytes of a key that are compared as one number

cdef Wide head_masks[HEAD + 1]
cdef bytes mask
for length in range(HEAD + 1):
    mask = b"\xff" * length + bytes(HEAD)
    head_masks[length] = load_head(mask)


@cython.final
@cython.no_gc
cdef class Map:
    """A read-only map of a file, which lasts as long as this object."""

    def __dealloc__(self):
        if self.data != NULL:
            unmap_memory(self.data, self.size)


cdef Map map_file(int fd, size_t size, bint read_ahead):
    cdef Map result = Map.__new__(Map)
    cdef void* data = map_memory(fd, &size, False)
    if data == NULL:
        raise_errno()
    result.data, result.size = <const uint8_t*>data, size
    if not read_ahead:
        stop_read_ahead(data, size)
    return result


cdef void read_newest(Map metas, size_t page_size, Commit* out) noexcept:
    """Read the newer meta page, again if a commit landed meanwhile."""
    cdef const uint8_t* first = metas.data
    cdef const uint8_t* second = metas.data + page_size
    while True:
        if load_shared(first + META_NUMBER) < load_shared(second + META_NUMBER):
            out.page, out.other_page = second, first
        else:
            out.page, out.other_page = first, second
        read_meta_page(out)
        if is_newest(out):
            return


cdef void read_meta_page(Commit* commit) noexcept:
    commit.number = load_shared(commit.page + META_NUMBER)
    commit.root = load_shared(commit.page + META_ROOT)
    commit.last_page = load_shared(commit.page + META_LAST_PAGE)
    commit.records = load_shared(commit.page + META_RECORDS)


cdef inline Wide load_head(const uint8_t* at) noexcept:
    return wide_of(load_be64(at), load_be64(at + 8))


cdef inline Wide head_of(const Page* page, Span key) noexcept:
    """The first bytes of a key in `page`, padded with zeros, as one number."""
    if key.data + HEAD <= page.data + page.size:
        return wide_and(load_head(key.data), head_masks[min(key.size, <Py_ssize_t>HEAD)])
    return padded_head(key)


cdef inline Wide padded_head(Span key) noexcept:
    cdef uint64_t high = 0, low = 0
    cdef Py_ssize_t i
    if key.size >= HEAD:
        return load_head(key.data)
    if key.size > 8:
        high, low = load_be64(key.data), load_be64(key.data + key.size - 8) << 8 * (HEAD - key.size)
    else:
        for i in range(key.size):
            high |= <uint64_t>key.data[i] << (56 - 8 * i)
    return wide_of(high, low)


cdef inline bint is_below(
    Span a, Wide a_head, Span b, Wide b_head, bint or_equal
) noexcept:
    if a.size > HEAD and b.size > HEAD and wide_equal(a_head, b_head):
        return compare(a, b) < or_equal
    # No branch depends on the keys, as none could be predicted.
    return wide_below(a_head, b_head) | wide_equal(a_head, b_head) & (a.size < b.size + or_equal)


cdef inline Py_ssize_t count_below(
    const Page* page, Span key, Wide head, bint or_equal
) noexcept:
    """How many of a page's keys are below `key`, or -1 for a damaged node."""
    cdef Span other
    cdef Py_ssize_t middle, low = not page.is_leaf, high = page.count
    cdef uint64_t start = high_half(head), other_start
    cdef bint below
    while low < high:
        middle = (low + high) >> 1
        if node_at(page, middle, &other) == NULL:
            return -1
        # Mostly the first 8 bytes decide, and then the next step need not wait for the key's size.
        other_start = load_be64(other.data) if other.size >= 8 else start
        if likely(other_start != start):
            below = other_start < start
        else:
            below = is_below(other, head_of(page, other), key, head, or_equal)
        low += (middle + 1 - low) & -<Py_ssize_t>below
        high = middle + ((high - middle) & -<Py_ssize_t>below)
    return low


cdef Py_ssize_t rank_in(const Page* page, Span key, bint or_equal) noexcept:
    """As `count_below`, for other modules."""
    return count_below(page, key, padded_head(key), or_equal)


cdef inline bint in_order(
    const Page* page, Py_ssize_t index, const Page* other, Py_ssize_t other_index, bint or_equal
) noexcept:
    """Whether one node's key is below another's."""
    cdef Span a, b
    if node_at(page, index, &a) == NULL or node_at(other, other_index, &b) == NULL:
        return False
    return is_below(a, head_of(page, a), b, head_of(other, b), or_equal)


@cython.final
cdef class Snapshot:
    """The tree of one commit. It holds no lock: whoever reads it must keep its pages from reuse."""

    cdef Snapshot previous(self):
        """The commit in the other meta page. The caller must check that none has replaced it."""
        cdef Snapshot other = self._previous
        if other is None:
            other = Snapshot.__new__(Snapshot)
            other.map, other.metas, other.page_size = self.map, self.metas, self.page_size
            other.memo, other.path = {}, self.path
            other.commit.page, other.commit.other_page = self.commit.other_page, self.commit.page
            read_meta_page(&other.commit)
            other.page_count = min(self.page_count, other.commit.last_page + 1)
            self._previous = other
        return other

    cdef int seek(self, Span key, int direction, Record* out) except -1:
        """As `Cursor.seek`, but return whether there is such a record.

        A damaged key could mislead the search. The search ends between two records, and such a key
        is either one of those two or the separator of their leaves. So we check the order of the
        keys around that place, which also keeps a scan from skipping records or going in circles.
        """
        if self.commit.root == NO_ROOT:
            return 0
        cdef Wide head = padded_head(key)
        cdef Page page, left, right  # the lowest branches with a child on that side of the path
        cdef Py_ssize_t index, left_index = -1, right_index = -1
        cdef bint or_equal = direction > 0
        page.depth = 0
        self.load(self.commit.root, &page)
        left = right = page
        while True:
            if page.is_leaf and self.commit.records >= LARGE_TREE:
                # Fetch the whole leaf, or the search would wait for memory at each of its steps.
                prefetch_span(page.data + 64, min(page.size, <size_t>4096) - 64)
            index = count_below(&page, key, head, or_equal or direction == 0 and not page.is_leaf)
            if index < 0:
                raise self.damage(page.number, "has a node outside it")
            if page.is_leaf:
                break
            if index > 1:
                left, left_index = page, index - 2
            if index < page.count:
                right, right_index = page, index
            self.step_down(&page, index - 1)
        cdef bint ordered = True
        if index > 1:
            ordered = in_order(&page, index - 2, &page, index - 1, False)
        elif left_index >= 0:
            ordered = in_order(&left, left_index + 1, &page, 0, True)
        if index + 1 < page.count:
            ordered &= in_order(&page, index, &page, index + 1, False)
        elif right_index >= 0:
            ordered &= in_order(&page, page.count - 1, &right, right_index, False)
        if not ordered:
            raise self.damage(page.number, "has records out of order")

        cdef Span other
        cdef Py_ssize_t last
        if index == 0 and left_index >= 0:
            self.step_down(&left, left_index)
            while not left.is_leaf:
                self.step_down(&left, left.count - 1)
            last = left.count - 1
            if (
                node_at(&left, last, &other) == NULL
                or compare(other, key) >= or_equal
                or (last > 0 and not in_order(&left, last - 1, &left, last, False))
            ):
                raise self.damage(left.number, "has records out of order")
            if direction < 0:
                return self.read(&left, last, out)
        elif index == page.count and right_index >= 0:
            self.step_down(&right, right_index)
            while not right.is_leaf:
                self.step_down(&right, 0)
            if (
                node_at(&right, 0, &other) == NULL
                or compare(other, key) < or_equal
                or (right.count > 1 and not in_order(&right, 0, &right, 1, False))
            ):
                raise self.damage(right.number, "has records out of order")
            if direction >= 0:
                return self.read(&right, 0, out)
        index -= direction < 0
        return self.read(&page, index, out) if 0 <= index < page.count else 0

    cdef int step(self, const Record* record, int direction, Record* out) except -1:
        """As `seek` from a record's key. Within its leaf, that needs no search."""
        cdef Span key = record.key
        cdef Py_ssize_t index = record.index + direction
        cdef Page leaf
        if record.leaf:
            leaf.depth = 0
            self.load(record.leaf, &leaf)
            if leaf.is_leaf and 0 <= index < leaf.count:
                self.read(&leaf, index, out)
                if compare(key, out.key) < 0 if direction > 0 else compare(out.key, key) < 0:
                    return 1
        return self.seek(key, direction, out)

    cdef int require_sound_siblings(self, Span key) except -1:
        """Raise unless LMDB can safely delete records in the leaf of `key`.

        It fills up a page that gets thin from the pages beside it, which it does not check, and so
        would spread their damage. It needs no more than half a page of records from either side.
        """
        cdef Page page, sibling
        cdef Py_ssize_t index, at, wanted
        cdef int direction
        if self.commit.root == NO_ROOT:
            return 0
        page.depth = 0
        self.load(self.commit.root, &page)
        while not page.is_leaf:
            index = rank_in(&page, key, True) - 1
            if index < 0:
                raise self.damage(page.number, "has a node outside it")
            for direction in (-1, 1):
                at, wanted = index + direction, self.page_size // 2
                while wanted > 0 and 0 <= at < page.count:
                    sibling = page
                    self.step_down(&sibling, at)
                    at, wanted = at + direction, wanted - page.size + load16(sibling.data + 14)
            self.step_down(&page, index)
        return 0

    cdef list first_keys(self):
        """The keys of the first leaf, found without a search that damage could mislead."""
        cdef Page page
        cdef Span key
        if self.commit.root == NO_ROOT:
            return []
        page.depth = 0
        self.load(self.commit.root, &page)
        while not page.is_leaf:
            self.step_down(&page, 0)
        return [bytes_of(key) for i in range(page.count) if node_at(&page, i, &key) != NULL]

    cdef bytes last_key(self):
        """Empty if there are no records."""
        cdef Page page
        cdef Span key
        if self.commit.root == NO_ROOT:
            return b""
        page.depth = 0
        self.load(self.commit.root, &page)
        while not page.is_leaf:
            self.step_down(&page, page.count - 1)
        if node_at(&page, page.count - 1, &key) == NULL:
            raise self.damage(page.number, "has a node outside it")
        return bytes_of(key)

    cdef inline int load(self, uint64_t number, Page* page) except -1:
        if not 2 <= number < self.page_count:
            raise self.damage(number, "lies beyond the end of the file")
        cdef const uint8_t* data = self.map.data + number * self.page_size
        cdef int kind = load16(data + 10) & KIND
        page.data, page.size, page.number, page.is_leaf = data, self.page_size, number, kind == LEAF
        page.count = (<Py_ssize_t>load16(data + 12) - PAGE_HEADER) >> 1
        page.depth += 1
        if (
            load64(data) != number
            or (kind != LEAF and kind != BRANCH)
            or not 0 < page.count <= <Py_ssize_t>(page.size - PAGE_HEADER) // 2
            or page.depth > MAX_DEPTH
        ):
            raise self.damage(number, "is no page of the tree")
        return 0

    cdef inline int step_down(self, Page* page, Py_ssize_t index) except -1:
        """Replace a branch by one of its children."""
        cdef Span key
        cdef const uint8_t* node = node_at(page, index, &key)
        if node == NULL:
            raise self.damage(page.number, "has a node outside it")
        return self.load(load32(node) | <uint64_t>load16(node + 4) << 32, page)

    cdef inline int read(self, const Page* leaf, Py_ssize_t index, Record* out) except -1:
        cdef const uint8_t* node = node_at(leaf, index, &out.key)
        cdef uint64_t number = leaf.number
        if node == NULL:
            raise self.damage(number, "has a node outside it")
        out.value.data, out.value.size = out.key.data + out.key.size, load32(node)
        cdef size_t room = leaf.data + leaf.size - out.value.data
        out.is_fixed, out.leaf, out.index = False, number, index
        if load16(node + 4) & LARGE_VALUE:
            out.is_fixed = self.map.may_be_kept
            if room < 8:
                raise self.damage(number, "has a node outside it")
            number = load64(out.value.data)
            if not 2 <= number < self.page_count:
                raise self.damage(number, "lies beyond the end of the file")
            # Its header is left unread, as that would cost a miss in the cache, or a read from the
            # disk, for a caller who wants only the key or a part. Values have checksums.
            out.value.data = self.map.data + number * self.page_size + PAGE_HEADER
            room = (self.page_count - number) * self.page_size - PAGE_HEADER
        if <size_t>out.value.size > room:
            raise self.damage(number, "has a value that runs past its end")
        return 1

    cdef object damage(self, uint64_t page, str problem):
        return CorruptionError(
            f"{self.path}: LMDB's pages are damaged or truncated: page {page} {problem}"
        )
