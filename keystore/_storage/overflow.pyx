"""Lets a commit delete or replace a large value whose overflow header is damaged.

LMDB frees the pages that this header names, and trusts it. So before a commit, the header of each
value that will go is compared with the value's node in its leaf, which says the same. If they
differ, either may be the damaged one. The header is restored only if a walk of the whole file shows
that nothing else uses the pages that the node names.
"""

from libc.stdint cimport uint8_t, uint64_t

from keystore._storage.pages cimport (
    LARGE_VALUE,
    META_FREE_ROOT,
    NO_ROOT,
    PAGE_HEADER,
    Page,
    Record,
    Snapshot,
    load16,
    load32,
    load64,
    node_at,
    rank_in,
)
from keystore._storage.write_set cimport Item, WriteSet
from keystore._support.buffer cimport Span, compare, span_of

import struct

cdef enum:
    OVERFLOW = 4  # the flags of an overflow page


cdef dict header_repairs(WriteSet changes, bytes last_key):
    """The headers to write before `changes` can be applied, by their offsets in the file."""
    cdef Snapshot base = changes.base
    cdef dict suspects = {}
    cdef Page root
    cdef Item item
    cdef list chunk
    if base.commit.root == NO_ROOT:
        return suspects
    root.depth = 0
    base.load(base.commit.root, &root)
    for chunk in changes.gaps.chunks:
        for item in chunk:  # LMDB's cursor also reads the record at which a gap stops
            find_suspects(base, &root, span_of(item.key), item.value, suspects)
    for chunk in changes.puts.chunks:
        for item in chunk:
            if compare(span_of(item.key), span_of(last_key)) <= 0:
                check_one(base, root, span_of(item.key), suspects)
    return choose_repairs(base, suspects) if suspects else suspects


cdef inline uint64_t pages_for(Snapshot base, size_t size) noexcept:
    return (size + PAGE_HEADER + base.page_size - 1) // base.page_size


cdef inline uint64_t pages_in_header(Snapshot base, uint64_t number) noexcept:
    """The number of pages that an overflow header claims, or 0 if it is no such header."""
    if not 2 <= number < base.page_count:
        return 0
    cdef const uint8_t* header = base.map.data + number * base.page_size
    if load64(header) != number or load16(header + 10) != OVERFLOW:
        return 0
    return load32(header + 12)


cdef inline uint64_t extent_of(
    Snapshot base, const Page* leaf, Py_ssize_t index, uint64_t* first
) except? 0:
    """How many overflow pages a node has, and the first of them. 0 for a small value."""
    cdef Span key
    cdef const uint8_t* node = node_at(leaf, index, &key)
    if node != NULL and not load16(node + 4) & LARGE_VALUE:
        return 0
    if node == NULL or key.data + key.size + 8 > leaf.data + leaf.size:
        raise base.damage(leaf.number, "has a node outside it")
    first[0] = load64(key.data + key.size)
    return pages_for(base, load32(node))


cdef inline int check_node(
    Snapshot base, const Page* leaf, Py_ssize_t index, dict suspects
) except -1:
    cdef uint64_t first = 0, count = extent_of(base, leaf, index, &first)
    if count and count != pages_in_header(base, first):
        suspects[first] = count
    return 0


cdef int check_one(Snapshot base, Page page, Span key, dict suspects) except -1:
    """As `find_suspects` for one key, with half its searches, as every commit comes here."""
    cdef Py_ssize_t index
    cdef Span found
    while True:
        index = rank_in(&page, key, True) - 1
        if page.is_leaf or index < 0:
            break
        base.step_down(&page, index)
    if index >= 0 and node_at(&page, index, &found) != NULL and compare(found, key) == 0:
        check_node(base, &page, index, suspects)
    return 0


cdef int find_suspects(
    Snapshot base, const Page* page, Span first_key, bytes last_key, dict suspects
) except -1:
    """Note the values from `first_key` to `last_key` inclusive whose node and header differ."""
    cdef Py_ssize_t index, high = page.count, low = rank_in(page, first_key, not page.is_leaf)
    cdef Page child
    if last_key is not None:
        high = rank_in(page, span_of(last_key), True)
    if low < 0 or high < 0:
        raise base.damage(page.number, "has a node outside it")
    for index in range(low - (not page.is_leaf), high):
        if page.is_leaf:
            check_node(base, page, index, suspects)
        else:
            child = page[0]
            base.step_down(&child, index)
            find_suspects(base, &child, first_key, last_key, suspects)
    return 0


cdef bytearray users_of_pages(Snapshot base):
    """How many things use each page, up to 2."""
    cdef bytearray users = bytearray(base.page_count)
    cdef Page root
    cdef uint64_t free_root = load64(base.commit.page + META_FREE_ROOT)
    for number, is_free_list in ((base.commit.root, False), (free_root, True)):
        if number != NO_ROOT:
            root.depth = 0
            base.load(number, &root)
            count_users(base, &root, is_free_list, users)
    return users


cdef int require_unshared_pages(Snapshot base) except -1:
    shared = users_of_pages(base).find(2)
    if shared >= 0:
        raise base.damage(shared, "is used twice")
    return 0


cdef dict choose_repairs(Snapshot base, dict suspects):
    cdef bytearray users = users_of_pages(base)
    repairs = {}
    for first, count in suspects.items():
        claimed = pages_in_header(base, first)
        if claimed > count and is_sole_user(users, first, count, claimed):
            continue  # LMDB keeps all of a value's pages when it shrinks within one transaction
        if is_sole_user(users, first, count, count):
            repairs[first * base.page_size] = struct.pack("=Q2xHI", first, OVERFLOW, count)
        elif not (0 < claimed < count and is_sole_user(users, first, claimed, claimed)):
            # In that other case the header is right, and the size in the node is damaged.
            raise base.damage(first, "is given as a large value's, but belongs to something else")
    return repairs


cdef bint is_sole_user(bytearray users, first, counted, total) except -1:
    """Whether `counted` pages from `first` have one user, and the rest of `total` have none."""
    found = users[first : first + total]
    return first >= 2 and len(found) == total and found == b"\1" * counted + bytes(total - counted)


cdef inline void use(bytearray users, uint64_t first, uint64_t count) noexcept:
    cdef uint8_t* counts = users
    cdef uint64_t number, size = len(users)
    if first < size:
        for number in range(first, min(first + count, size)):
            counts[number] += counts[number] < 2


cdef int count_users(Snapshot base, const Page* page, bint is_free_list, bytearray users) except -1:
    """Count the pages of a subtree, those of its large values, and those that it lists as free."""
    cdef Py_ssize_t index, place
    cdef uint64_t count, first = 0
    cdef Page child
    cdef Record record
    use(users, page.number, 1)
    for index in range(page.count):
        if not page.is_leaf:
            child = page[0]
            base.step_down(&child, index)
            if users[child.number] > 1:  # this also ends a walk that goes in circles
                raise base.damage(child.number, "is in the tree twice")
            count_users(base, &child, is_free_list, users)
            continue
        count = extent_of(base, page, index, &first)
        use(users, first, count)
        if is_free_list:  # the value is a count, and then that many page numbers
            base.read(page, index, &record)
            if record.value.size < 8 or load64(record.value.data) >= <size_t>record.value.size // 8:
                raise base.damage(page.number, "has a damaged list of free pages")
            for place in range(<Py_ssize_t>load64(record.value.data)):
                use(users, load64(record.value.data + 8 + 8 * place), 1)
    return 0
