"""Deleting a range of keys.

The entries of a short range are deleted like any others, so they wait in the log unless they are
crowded. A longer one goes past the log, page by page.
"""

from keystore._blocks.entries cimport Entries, key_at
from keystore._blocks.page cimport Page, unpack_slice
from keystore._blocks.run cimport MAX_BOUND, TAG_SIZE
from keystore._blocks.values cimport Found
from keystore._heap.freeing cimport free
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport Buffer, bytes_of, compare, contents, padded, span_of
from keystore._tables.epoch_view cimport ENTRIES, EpochView
from keystore._tables.writer cimport TableWriter

from keystore._errors import CorruptionError

BATCH = 1 << 20  # bytes of entries that are in memory at once
MAX_REFERENCES = 250_000  # to large values, which are freed together
SHORT = 256  # entries

cdef enum:
    FIRST_SLICE = 8  # entries that are unpacked before the first look for the range's end
    ANY = 1 << 30


def delete_if_short(TableWriter table not None, bytes low not None, bytes high):
    """As `delete`, or else change nothing and return None.

    A range is not short if it has large values, if it is damaged, or if it lies in two epochs.
    """
    parts = table.view.epochs_of(low, high)
    if len(parts) != 1:
        return None if parts else 0
    cdef EpochView part = parts[0]
    cdef Cursor cursor = table.storage.cursor
    cdef Py_ssize_t few = SHORT
    cdef Entries waiting, doomed
    low, high = part.epoch.code(low), None if high is None else part.epoch.code(high)
    try:
        waiting = part.log.between(cursor, low, high, 4 * few)
        doomed = stored_between(cursor, part, low, high, few + waiting.count)
        is_long = waiting.count == 4 * few or doomed.count >= few + waiting.count
        if is_long or doomed.memory >= BATCH:
            return None
        doomed.merge(0, waiting, 0, waiting.count, None)
        if doomed.large_values():
            return None
        if doomed.count:
            prepare(table, part, doomed, low)
    except CorruptionError:
        return None
    if doomed.count:
        part.write(table.storage, doomed.as_deletions(), False)
        table.unpaid_keys += doomed.count
    return doomed.count


def delete(TableWriter table not None, bytes low not None, bytes high):
    """Delete the raw keys in [low, high), and return how many there were."""
    cdef Py_ssize_t before = table.view.total(ENTRIES)
    cdef EpochView part
    for part in table.view.epochs_of(low, high):
        bound = None if high is None else part.epoch.code(high)
        delete_codes(table, part, part.epoch.code(low), bound)
    cdef Py_ssize_t deleted = before - table.view.total(ENTRIES)
    table.unpaid_keys += deleted
    return deleted


cdef int delete_codes(TableWriter table, EpochView part, bytes low, bytes high) except -1:
    cdef Cursor cursor = table.storage.cursor
    if part.log.between(cursor, low, high, 1).count:
        table.dirty = True
        if not part.fold(table.storage, low, high):
            raise CorruptionError(f"{part.epoch.run.where}: a page in the range is damaged")
    cdef Entries doomed = stored_between(cursor, part, low, high, ANY)
    references = []
    while doomed.count:
        references += prepare(table, part, doomed, low)
        if len(references) >= MAX_REFERENCES:
            free(part.epoch.heap, table.storage, references, True)
            references = []
        part.count(doomed, -1)
        part.run_writer(table.storage).apply(doomed.as_deletions())
        if doomed.memory < BATCH:
            break
        low = doomed.key(doomed.count - 1) + b"\0"
        doomed = stored_between(cursor, part, low, high, ANY)
    free(part.epoch.heap, table.storage, references, True)
    return 0


cdef list prepare(TableWriter table, EpochView part, Entries doomed, bytes low):
    """Ready some entries, none of which may be below `low`, to go. Return their large values."""
    if not doomed.is_ascending() or compare(key_at(doomed, 0), span_of(low)) < 0:
        raise CorruptionError(f"{part.epoch.run.where}: keys are out of order")
    table.dirty = True
    doomed.learn_raw_sizes(part.epoch.kernel)  # the totals count raw bytes too
    return doomed.large_values()


cdef Entries stored_between(Cursor cursor, EpochView part, bytes low, bytes high, Py_ssize_t limit):
    """The entries of the pages in [low, high). It may stop after `limit`, or BATCH bytes."""
    cdef Entries entries = Entries.__new__(Entries)
    cdef Buffer start = padded(span_of(low))
    cdef Py_ssize_t size = FIRST_SLICE, most = BATCH, at, end
    cdef Page page
    cdef Found found
    owner = part.search_pages(cursor, contents(start), &page, &found)
    at = found.rank
    while owner is not None and entries.count < limit and entries.memory < most:
        if at >= page.count:
            bound = bytes_of(page.name)[TAG_SIZE : TAG_SIZE + MAX_BOUND]
            if high is not None and bound >= high:  # so the next page need not be sound
                break
            owner, at = part.epoch.run.next_page(cursor, page.name, &page), 0
            continue
        end = min(at + size, page.count)
        unpack_slice(&page, at, end, entries)
        at, size = end, min(4 * size, 1 << 16)
        if high is not None and compare(key_at(entries, entries.count - 1), span_of(high)) >= 0:
            entries.count = entries.lower_bound(span_of(high), 0, entries.count)
            break
    return entries
