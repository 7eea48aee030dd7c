"""Positions in key order: how many keys lie in a range, and which entry is at an index.

A position is the number of entries in earlier pages, plus the rank within a page, plus what the
waiting writes below it add. The first comes from a *page index*, which a process makes when it is
first needed by reading each page's directory, and patches when pages have changed. Short ranges, and
positions near either end, do without it.
"""

from keystore._blocks.entries cimport Entries, entry, key_at, value_at
from keystore._blocks.index cimport PageIndex
from keystore._blocks.page cimport Page, unpack_slice
from keystore._blocks.run cimport MAX_BOUND, TAG_SIZE, Run
from keystore._blocks.values cimport Found
from keystore._log.overlay cimport Overlay
from keystore._support.buffer cimport Buffer, Span, append, contents, room
from keystore._tables.epoch_view cimport ENTRIES, EpochView
from keystore._tables.scan cimport ITEMS, Scan

from keystore._errors import CorruptionError

cdef enum:
    NEAR_PAGES = 16
    NEAR_ENTRIES = 64


cdef inline Py_ssize_t gain_below(Overlay overlay, Span code) noexcept:
    return 0 if overlay is None else overlay.gain_below(code)


cdef Py_ssize_t stored_below(Cursor cursor, EpochView part, PageIndex index, Span code) except -1:
    """How many codes of the pages are below `code`."""
    cdef Page page
    cdef Found found
    if code.data == NULL:
        return index.before(index.pages)
    if not code.size:
        return 0
    owner = part.search_pages(cursor, code, &page, &found)
    if code.size < MAX_BOUND:
        return index.before_page_of(code) + found.rank
    return index.before_page_named(page.name) + found.rank


cdef Py_ssize_t count(Cursor cursor, TableView view, bytes low, bytes high) except -1:
    """Of the raw keys in [low, high)."""
    if not low and high is None:
        return view.total(ENTRIES)
    cdef EpochView part
    cdef PageIndex index
    cdef Overlay overlay
    cdef Buffer start, stop
    cdef Span first, end = Span(NULL, 0)
    cdef Py_ssize_t total = 0, stored
    for part in view.epochs_of(low, high):
        start, index, stored = part.epoch.encode(low), part.known_index(), -1
        first = contents(start)
        if high is not None:
            stop = part.epoch.encode(high)
            end = contents(stop)
        if index is None:
            stored = part.epoch.run.distance(cursor, first, end, NEAR_PAGES)
        if stored < 0:
            index = part.index(cursor)
            stored = stored_below(cursor, part, index, end)
            stored -= stored_below(cursor, part, index, first)
        overlay = part.log.waiting(cursor)
        total += stored + gain_below(overlay, end) - gain_below(overlay, first)
    return max(total, 0)


cdef object item_at(Cursor cursor, TableView view, Py_ssize_t index):
    """The entry at an index, which must be from 0 up to the table's length."""
    cdef Py_ssize_t from_end = view.total(ENTRIES) - 1 - index
    cdef EpochView part = view.new
    cdef Entries exact = Entries.__new__(Entries)
    cdef Buffer code = None
    if from_end < NEAR_ENTRIES:
        index = from_end
    elif index >= NEAR_ENTRIES:
        if index >= part.sums[ENTRIES]:
            part, index = view.old, index - part.sums[ENTRIES]
        code = Buffer.__new__(Buffer)
        index -= code_before(cursor, part, index, code, exact)
        if exact.count:
            return as_item(cursor, view, part, exact, code)
    cdef Scan scan = Scan.over(cursor, view, b"", None, from_end < NEAR_ENTRIES, ITEMS, True)
    if code is not None:
        scan.epochs = []
        scan.begin_at(part, code)
    scan.skip(index)
    for item in scan:
        return item
    raise CorruptionError(f"{part.epoch.run.where}: holds less than its record says")


cdef tuple as_item(Cursor cursor, TableView view, EpochView part, Entries one, Buffer scratch):
    cdef Span key = key_at(one, 0)
    part.epoch.kernel.decode_spans(&key, 1, scratch, False)
    return (
        view.schema.keys.from_span(key),
        part.epoch.value(cursor, value_at(one, 0), entry(one, 0).kind, view.schema.values),
    )


cdef Py_ssize_t code_before(
    Cursor cursor, EpochView part, Py_ssize_t position, Buffer out, Entries probe
) except -1:
    """Find a code at a position, or shortly before it. Return how many entries are below that.

    If a page has the very entry, it is left in `probe`, which is otherwise empty.
    """
    cdef PageIndex index = part.index(cursor)
    cdef Overlay overlay = part.log.waiting(cursor)
    cdef Run run = part.epoch.run
    cdef Page page
    # The page is the last that starts at or before the position.
    cdef Py_ssize_t low = 0, high = index.pages, middle, start = 0, below, gain = 0, i
    cdef int guesses = 0 if overlay is None else 4
    while high - low > 1:
        # Waiting writes shift positions little, so the pages' own counts give good guesses.
        middle = (low + high) >> 1
        if overlay is None or guesses:
            middle = min(max(index.last_starting_by(position - gain), low + 1), high - 1)
            guesses -= overlay is not None
        if overlay is not None:
            gain = overlay.gain_below(first_bound(cursor, run, index, middle, probe))
        if index.before(middle) + gain <= position:
            low, start = middle, index.before(middle) + gain
        else:
            high = middle
    if index.opened(low):
        page = index.opened(low)[0]
    else:
        owner = run.next_page(cursor, index.name_before(low), &page)
    i = min(position - start, page.count - 1)
    while i >= 0:
        probe.clear()
        unpack_slice(&page, i, i + 1, probe)
        below = index.before(low) + i + gain_below(overlay, key_at(probe, 0))
        if below <= position:
            append(out, key_at(probe, 0))
            if below < position or (overlay is not None and overlay.get(contents(out))):
                probe.clear()
            return max(below, 0)
        i -= below - position
    append(out, first_bound(cursor, run, index, low, probe))
    probe.clear()
    return max(start, 0)


cdef Span first_bound(
    Cursor cursor, Run run, PageIndex index, Py_ssize_t i, Entries probe
) except *:
    """A code above all those before page i, and not above any other. It may lie in `probe`."""
    cdef Span name = index.name_before(i)
    cdef Page page
    if name.size <= TAG_SIZE + MAX_BOUND:
        return Span(name.data + TAG_SIZE, name.size - TAG_SIZE)
    probe.clear()
    owner = run.next_page(cursor, index.name_before(i - 1), &page)
    if not page.count:
        raise CorruptionError(f"{run.where}: a page is empty")
    unpack_slice(&page, page.count - 1, page.count, probe)
    cdef Py_ssize_t size = key_at(probe, 0).size
    room(probe.arena, 1)
    cdef Span last = key_at(probe, 0)
    (<unsigned char*>last.data)[size] = 0
    return Span(last.data, size + 1)
