"""A page index: what a process remembers of a run's pages.

It has each page's name and the number of entries before it, which gives positions. For a run of
moderate size it also keeps copies of the checked directories, so that a lookup can go straight to
its block. Blocks stay in the file, and are checked whenever they are read.

An index never changes, and stands for one state of the run. It is cut into *segments* of a few
dozen pages. The index of a later state shares all segments in which the run's journal shows no
change, and reads only the pages of the others.
"""

from cpython.list cimport PyList_GET_ITEM
from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memmove, memset

cimport cython

from keystore._blocks.journal cimport SLOTS, Mark, Slot, inverted, is_below, mark_of
from keystore._blocks.run cimport GROUP, MAX_BOUND, TAG_SIZE
from keystore._support.buffer cimport append, compare, first_word, prefetch, room, span_of

SEGMENT_PAGES = 64

cdef enum:
    MAX_DIRECTORY = 512  # bytes. Longer ones, which long codes make, are not kept.


cdef inline Span bound_of(Span name) noexcept:
    return Span(name.data + TAG_SIZE, name.size - TAG_SIZE)


cdef inline Span directory(Page* page) noexcept:
    """What a search reads of it."""
    return Span(page.prefix.data, page.body.data - page.prefix.data)


cdef inline bint can_keep(Page* page) noexcept:
    return page.is_fixed and page.blocks > 0 and directory(page).size <= MAX_DIRECTORY


cdef inline Py_ssize_t first_above(
    const uint64_t* words, const Span* names, Py_ssize_t count, Span code
) noexcept:
    """The first name whose bound is above a code, or else the last. The code lies in a Buffer."""
    cdef uint64_t word = first_word(code)
    cdef Py_ssize_t low = 0, left = count, half, high = count - 1
    while left > 1:
        half = left >> 1
        low += half & -<Py_ssize_t>(words[low + half - 1] < word)
        left -= half
    if low < high and words[low] == word:
        while low < high:
            half = (low + high) >> 1
            if words[half] == word and compare(bound_of(names[half]), code) <= 0:
                low = half + 1
            else:
                high = half
    return low


cdef inline Py_ssize_t first_from(const Span* names, Py_ssize_t count, Span name) noexcept:
    """The first name that is not below `name`, or else the last."""
    cdef Py_ssize_t low = 0, high = count - 1, middle
    while low < high:
        middle = (low + high) >> 1
        if compare(names[middle], name) < 0:
            low = middle + 1
        else:
            high = middle
    return low


cdef inline Py_ssize_t marks_below(
    const Span* names, Py_ssize_t count, Mark mark, bint or_equal
) noexcept:
    cdef Py_ssize_t low = 0, middle
    cdef Mark other
    while low < count:
        middle = (low + count) >> 1
        other = mark_of(names[middle])
        if not is_below(mark, other) if or_equal else is_below(other, mark):
            low = middle + 1
        else:
            count = middle
    return low


cdef inline Py_ssize_t last_at_most(
    const int64_t* numbers, Py_ssize_t count, int64_t number
) noexcept:
    """The last of some ascending numbers that is at most `number`, or else the first."""
    cdef Py_ssize_t low = 0, half
    while count > 1:
        half = count >> 1
        low += half & -<Py_ssize_t>(numbers[low + half] <= number)
        count -= half
    return low


@cython.final
@cython.no_gc
cdef class Segment:
    """Some neighbouring pages."""


cdef Segment new_segment(Page* pages, list owners, Py_ssize_t count, bint opened):
    """Of the first so many pages, each of which has its owner in the list."""
    cdef Segment segment = Segment.__new__(Segment)
    cdef Part* part = &segment.part
    cdef Py_ssize_t size = count * (sizeof(Span) + 16 + opened * sizeof(Page)), i
    cdef int64_t total = 0
    cdef Span original
    cdef Page* kept
    for i in range(count):
        size += pages[i].name.size
        if opened and can_keep(pages + i):
            size += directory(pages + i).size
    segment.memory, segment.owners = Buffer.__new__(Buffer), []
    part.count, part.words = count, <uint64_t*>room(segment.memory, size)
    part.totals = <int64_t*>(part.words + count)
    part.names = <Span*>(part.totals + count)
    part.pages = <Page*>(part.names + count) if opened else NULL
    cdef uint8_t* copy = <uint8_t*>(part.names + count) + opened * count * sizeof(Page)
    for i in range(count):
        memcpy(copy, pages[i].name.data, pages[i].name.size)
        part.names[i] = Span(copy, pages[i].name.size)
        copy += pages[i].name.size
        total += pages[i].count
        part.words[i], part.totals[i] = first_word(bound_of(part.names[i])), total
        if not opened:
            continue
        kept = part.pages + i
        kept[0] = pages[i]
        if not can_keep(kept):
            kept.where = NULL
            continue
        original, kept.name = directory(kept), part.names[i]
        memcpy(copy, original.data, original.size)
        kept.rows, kept.prefix.data = copy + (kept.rows - original.data), copy
        kept.firsts.data = copy + (kept.firsts.data - original.data)
        copy += original.size
        if not segment.owners or segment.owners[-1] is not owners[i]:
            segment.owners.append(owners[i])
    part.last_name, part.last_word = part.names[count - 1], part.words[count - 1]
    part.entries = total
    return segment


@cython.final
@cython.no_gc
cdef class PageIndex:
    @staticmethod
    cdef PageIndex make(
        Cursor cursor, Run run, uint64_t rewrites, bint opened, PageIndex earlier, Journal* journal
    ):
        """`opened` asks for the copies of directories.

        `earlier` is None, or the index of a state that led to this one.
        """
        cdef PageIndex index = PageIndex.__new__(PageIndex)
        index.run, index.rewrites, index.is_opened, index.segments = run, rewrites, opened, []
        if (
            earlier is not None and earlier.is_opened == opened
            and earlier.rewrites < rewrites <= earlier.rewrites + SLOTS
        ):
            index._patch(cursor, earlier, journal)
        else:
            index._read(cursor, span_of(run.tag), span_of(run.last))
        index._sum_up()
        return index

    cdef int _patch(self, Cursor cursor, PageIndex earlier, Journal* journal) except -1:
        """Keep the segments of `earlier` that the journal shows unchanged, and read the rest again.

        A segment counts as changed if a rewrite may have touched any name from the last page of the
        segment before up to its own last page. So each stretch of changed segments lies between two
        unchanged pages.
        """
        cdef Py_ssize_t count = len(earlier.segments), low, high
        cdef const Span* names = earlier.last_names
        cdef Buffer memory = Buffer.__new__(Buffer)
        cdef uint8_t* changed = <uint8_t*>memset(room(memory, count + 1), 0, count + 1)
        cdef uint64_t rewrite
        cdef Slot* slot
        for rewrite in range(earlier.rewrites + 1, self.rewrites + 1):
            slot = &journal.slots[rewrite % SLOTS]
            low = marks_below(names, count - 1, slot.least, False)
            high = marks_below(names, count - 1, inverted(slot.inverted_greatest), True)
            if low <= high:
                memset(changed + low, 1, high + 1 - low)
        low = 0
        while low < count:
            high = low + 1
            while high < count and changed[high] == changed[low]:
                high += 1
            if changed[low]:
                after = names[low - 1] if low else span_of(self.run.tag)
                self._read(cursor, after, names[high - 1])
            else:
                self.segments += earlier.segments[low:high]
            low = high
        return 0

    cdef int _read(self, Cursor cursor, Span after, Span last) except -1:
        """Add segments for the pages after one name, up to and with another."""
        cdef Buffer pages = Buffer.__new__(Buffer)
        cdef Py_ssize_t most = SEGMENT_PAGES, size
        cdef list owners = []
        cdef Page page
        cdef bint is_over = False
        page.name = after
        while owners or not is_over:
            if not is_over:
                owners.append(self.run.next_page(cursor, page.name, &page))  # which is never None
                append(pages, Span(<const uint8_t*>&page, sizeof(Page)))
                self.pages_read += 1
                is_over = compare(page.name, last) >= 0
            if is_over or len(owners) == 2 * most:
                size = len(owners) if len(owners) <= most else len(owners) // 2
                self.segments.append(new_segment(<Page*>pages.data, owners, size, self.is_opened))
                del owners[:size]
                pages.size = len(owners) * sizeof(Page)
                memmove(pages.data, <Page*>pages.data + size, pages.size)
        return 0

    cdef int _sum_up(self) except -1:
        cdef Py_ssize_t count = len(self.segments), i
        cdef Part* part
        self.memory = Buffer.__new__(Buffer)
        self.parts = <Part*>room(self.memory, (count + 1) * (sizeof(Part) + sizeof(Span) + 24))
        self.last_names = <Span*>(self.parts + count)
        self.last_words = <uint64_t*>(self.last_names + count)
        self.entries_before = <int64_t*>(self.last_words + count)
        self.pages_before = self.entries_before + count + 1
        self.entries_before[0] = self.pages_before[0] = 0
        for i in range(count):
            part = &(<Segment>PyList_GET_ITEM(self.segments, i)).part
            self.parts[i] = part[0]
            self.last_names[i], self.last_words[i] = part.last_name, part.last_word
            self.entries_before[i + 1] = self.entries_before[i] + part.entries
            self.pages_before[i + 1] = self.pages_before[i] + part.count
        self.count, self.pages = count, self.pages_before[count]
        return 0

    # By code

    cdef bint open(self, Span code, Page* page) noexcept:
        """Give the page of a code, if it is at hand. The index is its owner."""
        if not self.is_opened or code.size >= MAX_BOUND:
            return False
        cdef Py_ssize_t i = first_above(self.last_words, self.last_names, self.count, code)
        cdef Part* part = self.parts + i
        cdef Page* kept = part.pages + first_above(part.words, part.names, part.count, code)
        if kept.where != NULL:
            page[0] = kept[0]
        return kept.where != NULL

    cdef void open_many(self, Span* codes, int count, Page* pages) noexcept:
        """`open` for up to GROUP codes, in stages. A page that is not at hand gets no `where`."""
        cdef Page* kept[GROUP]
        cdef Part* part
        cdef int i
        for i in range(count):
            part = self.parts + first_above(self.last_words, self.last_names, self.count, codes[i])
            kept[i] = part.pages + first_above(part.words, part.names, part.count, codes[i])
            prefetch(kept[i])
            prefetch(&kept[i].rows)
        for i in range(count):
            pages[i] = kept[i][0]
            if codes[i].size >= MAX_BOUND:
                pages[i].where = NULL
            prefetch(pages[i].rows)
            prefetch(pages[i].firsts.data + 32)

    cdef int64_t before_page_of(self, Span code) noexcept:
        """The entries in the pages before that of a code, which is shorter than MAX_BOUND."""
        cdef Py_ssize_t i = first_above(self.last_words, self.last_names, self.count, code)
        cdef Part* part = self.parts + i
        cdef Py_ssize_t j = first_above(part.words, part.names, part.count, code)
        return self.entries_before[i] + (part.totals[j - 1] if j else 0)

    cdef int64_t before_page_named(self, Span name) noexcept:
        cdef Py_ssize_t i = first_from(self.last_names, self.count, name)
        cdef Py_ssize_t j = first_from(self.parts[i].names, self.parts[i].count, name)
        return self.entries_before[i] + (self.parts[i].totals[j - 1] if j else 0)

    # By a page's number, from 0

    cdef Py_ssize_t _segment_of(self, Py_ssize_t number) noexcept:
        if not self.pages_before[self.recent] <= number < self.pages_before[self.recent + 1]:
            self.recent = last_at_most(self.pages_before, self.count, number)
        return self.recent

    cdef int64_t before(self, Py_ssize_t number) noexcept:
        """The entries in the pages before one, or in all if `number` is that of the pages."""
        cdef Py_ssize_t i = self._segment_of(number), j = number - self.pages_before[i]
        return self.entries_before[i] + (self.parts[i].totals[j - 1] if j else 0)

    cdef Span name_before(self, Py_ssize_t number) noexcept:
        """The name of the page before one, or of the run's start marker."""
        if not number:
            return span_of(self.run.tag)
        cdef Py_ssize_t i = self._segment_of(number - 1)
        return self.parts[i].names[number - 1 - self.pages_before[i]]

    cdef Page* opened(self, Py_ssize_t number) noexcept:
        """A page, or NULL if it is not at hand."""
        if not self.is_opened:
            return NULL
        cdef Py_ssize_t i = self._segment_of(number)
        cdef Page* page = self.parts[i].pages + (number - self.pages_before[i])
        return page if page.where != NULL else NULL

    cdef Py_ssize_t last_starting_by(self, int64_t position) noexcept:
        """The last page that has at most so many entries before it, or else the first."""
        self.recent = last_at_most(self.entries_before, self.count, position)
        cdef Part* part = self.parts + self.recent
        position -= self.entries_before[self.recent]
        cdef Py_ssize_t j = last_at_most(part.totals, part.count, position)
        j += part.totals[j] <= position and j + 1 < part.count
        return self.pages_before[self.recent] + j
