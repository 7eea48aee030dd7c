"""Credit: the work that reviews and moves may do for a write, as _support/steps.py counts it.

An ordinary write earns less than its own work. So sequential keys, which cost little, earn little.
A write that suits the model badly earns more, for the bytes that a new model could save. The rates
are in credit.pxd.
"""

from libc.string cimport memset

from keystore._blocks.entries cimport DELETED, LARGE, entry, key_at, value_at
from keystore._heap.heap cimport Reference
from keystore._support.buffer cimport Span, shared_prefix
from keystore._tables.epoch_view cimport ENTRIES

cdef enum:
    # A table can save up this much credit, and MOST_SAVED_EACH more for each of its entries.
    MOST_SAVED = 1_000_000_000
    MOST_SAVED_EACH = 2000
    # A code or value may exceed its expected size by this many bytes before any count as wasted,
    # since ascending keys drift by that much even under a good model.
    SLACK = 4

# A baseline is the expected size of 65,536 raw bytes. This scales it, with a margin of a fifth.
cdef double EXPECTED = 1.2 / 65536


cdef int64_t credit_for(TableView view, Epoch epoch, Entries changes, int64_t logged) except -1:
    """The credit that encoded changes earn, which leave `logged` more writes for a sweep.

    That is negative if they folded a crowd, which gives back what it earned by going to the log.
    Values earn credit only in a table that has a value codec.
    """
    cdef int64_t sums[5]  # puts, their keys' bytes raw and coded, and the same of their values
    cdef int64_t unshared = 0
    cdef Span before = Span(NULL, 0), code
    cdef Py_ssize_t i
    memset(sums, 0, sizeof(sums))
    changes.add_up(epoch.verbatim, 1, sums)
    if not sums[0]:
        return 0
    for i in range(changes.count):
        if entry(changes, i).kind != DELETED:
            code = key_at(changes, i)
            unshared += code.size - shared_prefix(before, code)
            before = code
    cdef double credit = (KEY_CREDIT + LOGGED_CREDIT * <double>logged / changes.count) * sums[0]
    credit += BYTE_CREDIT * unshared
    credit += WASTED_KEY_CREDIT * unshared * wasted(sums[0], sums[1], sums[2], view.key_baseline)
    if epoch.coder is not None:
        share = wasted(sums[0], sums[3], sums[4], view.value_baseline)
        size = sums[4] - hopeless(epoch, changes)
        credit += (BYTE_CREDIT + WASTED_VALUE_CREDIT * share) * size
    return <int64_t>credit


cdef int64_t hopeless(Epoch epoch, Entries changes) except -1:
    """The bytes of the large values that even zstd left as they were. No model would help those."""
    cdef int64_t total = 0
    cdef Reference reference
    cdef Py_ssize_t i
    for i in range(changes.count if epoch.coder.spec in ("auto", "zstd") else 0):
        if entry(changes, i).kind == LARGE:
            epoch.heap.parse(value_at(changes, i), &reference)
            total += reference.size if reference.size > reference.raw_size else 0
    return total


cdef inline double wasted(int64_t count, int64_t raw, int64_t size, int64_t baseline) noexcept:
    """The share of `size` that lies far beyond what the baseline expects of so many raw bytes."""
    cdef double excess = size - SLACK * count - EXPECTED * baseline * raw
    return excess / size if baseline and excess > 0 else 0


cdef void earn(TableView view, int64_t credit) noexcept:
    view.credit = min(view.credit + credit, MOST_SAVED + MOST_SAVED_EACH * view.total(ENTRIES))
