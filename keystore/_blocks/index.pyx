"""A page index: what a process remembers of a run's pages, for as long as none of them changes.

It has each page's name and the number of entries up to it, which gives positions. For a run of
moderate size it also keeps copies of the checked directories, so that a lookup can go straight to
its block. Blocks stay in the file, and are checked whenever they are read.
"""

from libc.stdint cimport uint8_t
from libc.string cimport memset

cimport cython

from keystore._blocks.entries cimport INLINE, key_at, push
from keystore._blocks.run cimport GROUP, MAX_BOUND, TAG_SIZE
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport append, compare, first_word, prefetch, room, span_of

cdef enum:
    MAX_DIRECTORY = 512  # bytes. Longer ones, which long codes make, are not kept.


@cython.final
cdef class PageIndex:
    def __cinit__(self, Cursor cursor not None, Run run not None, uint64_t rewrites, bint opened):
        """`opened` asks for the copies of directories."""
        cdef Buffer totals = Buffer(), words = Buffer(), pages = Buffer(), copies = Buffer()
        cdef Page page, kept
        cdef int64_t total = 0
        cdef uint64_t word
        cdef Span name
        self.run, self.rewrites, self.names = run, rewrites, Entries()
        self.buffers, self.owners = [totals, words, pages, copies], []
        memset(&page, 0, sizeof(Page))
        page.name, owner = span_of(run.tag), run.tag
        while owner is not None:
            total += page.count
            push(self.names, page.name, Span(page.name.data, 0), INLINE, 0)
            name = key_at(self.names, self.names.count - 1)
            word = first_word(Span(name.data + TAG_SIZE, name.size - TAG_SIZE))
            append(totals, Span(<const uint8_t*>&total, sizeof(total)))
            append(words, Span(<const uint8_t*>&word, sizeof(word)))
            if opened:
                kept = page
                if page.is_fixed and page.blocks > 0 and directory(&page).size <= MAX_DIRECTORY:
                    append(copies, directory(&page))
                    if not self.owners or self.owners[-1] is not owner:
                        self.owners.append(owner)
                else:
                    kept.where = NULL
                append(pages, Span(<const uint8_t*>&kept, sizeof(Page)))
            owner = run.next_page(cursor, page.name, &page)
        self.totals, self.words = <int64_t*>totals.data, <uint64_t*>words.data
        self.pages = <Page*>pages.data
        if opened:
            point_at_copies(self, room(copies, 0) - copies.size)

    cdef Py_ssize_t place_of(self, Span code) noexcept:
        """The first name whose bound is above a code, which must lie in a Buffer."""
        cdef uint64_t word = first_word(code)
        cdef Py_ssize_t last = self.names.count - 1, low = 0, left = last, half, high
        cdef Span name
        # `low` ends as the last name whose word is below the code's, or as the start marker.
        while left > 1:
            half = left >> 1
            low += half & -<Py_ssize_t>(self.words[low + half] < word)
            left -= half
        low += 1
        if low < last and self.words[low] == word:
            high = last
            while low < high:
                half = (low + high) >> 1
                name = key_at(self.names, half)
                name = Span(name.data + TAG_SIZE, name.size - TAG_SIZE)
                if self.words[half] == word and compare(name, code) <= 0:
                    low = half + 1
                else:
                    high = half
        return low

    cdef bint open(self, Span code, Page* page) noexcept:
        """Give the page of a code, if it is at hand. The index is its owner."""
        if self.pages == NULL or code.size >= MAX_BOUND:
            return False
        cdef Page* kept = self.pages + self.place_of(code)
        if kept.where != NULL:
            page[0] = kept[0]
        return kept.where != NULL

    cdef void open_many(self, Span* codes, int count, Page* pages) noexcept:
        """`open` for up to GROUP codes, in stages. A page that is not at hand gets no `where`."""
        cdef Page* kept[GROUP]
        cdef int i
        for i in range(count):
            kept[i] = self.pages + (self.place_of(codes[i]) if codes[i].size < MAX_BOUND else 0)
            prefetch(kept[i])
            prefetch(&kept[i].rows)
        for i in range(count):
            pages[i] = kept[i][0]
            prefetch(pages[i].rows)
            prefetch(pages[i].firsts.data + 32)


cdef inline Span directory(Page* page) noexcept:
    """What a search reads of it."""
    return Span(page.prefix.data, page.body.data - page.prefix.data)


cdef void point_at_copies(PageIndex index, const uint8_t* copy) noexcept:
    cdef Page* page
    cdef Span original
    cdef Py_ssize_t i
    for i in range(index.names.count):
        page = index.pages + i
        if page.where != NULL:
            original, page.name = directory(page), key_at(index.names, i)
            page.rows, page.prefix.data = copy + (page.rows - original.data), copy
            page.firsts.data = copy + (page.firsts.data - original.data)
            copy += original.size
