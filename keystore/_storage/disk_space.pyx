"""Keeps a reserve of disk space, so that entries can still be deleted when the disk is full.

LMDB changes no page in place, so even a commit that frees space must first write. The reserve is
space that is allocated beyond the end of the lock file, where neither other programs nor ordinary
commits can take it. Under `ulimit -f` it is the last part of the allowed size, and LMDB's map keeps
ordinary commits below it.

What a commit takes from the reserve stays in the data file, and later becomes free pages there.
While the reserve is short, ordinary commits must leave that many pages free. So a store can be
filled and emptied any number of times.
"""

from libc.errno cimport EFBIG, ENOSPC, errno
from libc.stdint cimport UINT64_MAX, uint64_t

from keystore._storage.data_file cimport DataFile
from keystore._storage.lock_table cimport LockTable
from keystore._storage.pages cimport Commit, pages_in_use
from keystore._storage.system.calls cimport (
    allocate_beyond_end, file_size_limit, set_file_size, write_from,
)

import os

from keystore._storage import failures, system

cdef enum:
    FEW_PAGES = 16  # that a delete may add, where it splits pages or writes a fresh model


cdef inline uint64_t reserve_for(uint64_t size) noexcept:
    """A delete rewrites a few whole pages, and writes up to about 2% of the bytes that it frees."""
    return min(size // 2 + (48 << 10), <uint64_t>256 << 10) + size // 40


cdef uint64_t ceiling_for_commits() noexcept:
    """The size up to which ordinary commits may grow a file under `ulimit -f`, or UINT64_MAX."""
    cdef uint64_t limit = file_size_limit()
    return limit if limit == UINT64_MAX else limit - min(reserve_for(limit), limit // 3)


cdef void fill_reserve(LockTable table, uint64_t size) noexcept:
    """For a file of `size` bytes. The reserve grows in steps, so that few commits pay for that."""
    cdef uint64_t wanted = reserve_for(size)
    if table.can_reserve and table.reserve < wanted:
        table.set_reserve(wanted + wanted // 8)


cdef bint is_nearly_full(DataFile file) except -1:
    """Whether the file has too little room to grow for a step of upkeep to be sure to fit."""
    size = os.fstat(file.fd).st_size
    room = min(system.free_space(file.folder_fd), <object>ceiling_for_commits() - size)
    return room < min(size, 64 << 20) + (1 << 20)


cdef uint64_t pages_after(txn) except? 0:
    counts = txn.stat()
    return counts["branch_pages"] + counts["leaf_pages"] + counts["overflow_pages"]


cdef int keep_reserve(
    DataFile file, LockTable table, const Commit* base, txn, size_t added, uint64_t ceiling
) except -1:
    """Before an ordinary commit of about `added` bytes: fill the reserve, or raise if it must."""
    cdef uint64_t size = (base.last_page + 1) * file.page_size, wanted = reserve_for(size + added)
    if table.reserve > 2 * wanted + (16 << 20):  # the file has been compacted
        table.set_reserve(0)
    fill_reserve(table, size + added)
    cdef uint64_t on_disk = wanted - min(table.reserve, wanted) if table.can_reserve else 0
    cdef uint64_t missing = max(on_disk, size - min(size, ceiling))
    if missing == 0:
        return 0
    cdef uint64_t pages = pages_after(txn)
    if pages > pages_in_use(base) and pages * file.page_size + missing > size:
        raise failures.disk_full(file.path, ENOSPC if missing == on_disk else EFBIG)
    return 0


cdef int spend_reserve(
    DataFile file, LockTable table, const Commit* base, txn, Purpose purpose
) except -1:
    """Move the reserve to the data file's end, or raise if the commit does not free space."""
    if pages_after(txn) >= pages_in_use(base) + (FEW_PAGES if purpose == FREES else 0):
        raise failures.disk_full(file.path, ENOSPC)
    cdef uint64_t reserve = table.reserve
    if reserve:
        table.set_reserve(0)
        allocate_beyond_end(file.fd, file.found_size, reserve)  # before another program takes it
    return 0


cdef int give_back(DataFile file, LockTable table, uint64_t size_before) except -1:
    """Cut off what a commit has added and does not use, and put the reserve back.

    The caller has an LMDB transaction open, so not even a plain LMDB program is adding pages.
    """
    cdef Commit commit
    file.read_commit(&commit)
    cdef uint64_t size = max((commit.last_page + 1) * file.page_size, size_before)
    if size <= <uint64_t>os.fstat(file.fd).st_size and set_file_size(file.fd, size) < 0:
        return 0
    if table.reserve > 2 * reserve_for(size):  # it was made for the commit that failed
        table.set_reserve(0)
    fill_reserve(table, size)
    return 0


cdef int reason_for_short_write(DataFile file) except -1:
    """LMDB reports a short write as EIO. One more write gets the system's own error, or 0."""
    cdef bytes page = bytes(file.page_size)
    cdef uint64_t end = os.fstat(file.fd).st_size
    for offset in (end, end + file.page_size):  # the first write may be short too
        if write_from(file.fd, <const char*>page, len(page), offset) < 0:
            return errno
    return 0
