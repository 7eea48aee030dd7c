from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._blocks.journal cimport Journal
from keystore._blocks.page cimport Page
from keystore._blocks.run cimport Run
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport Buffer, Span


cdef struct Part:  # a segment's arrays, which have an element for each of its pages
    Span* names
    uint64_t* words  # the first bytes of the page's bound
    int64_t* totals  # the segment's entries up to the end of the page
    Page* pages  # the page opened, or one without a `where`. NULL if none is opened.
    Py_ssize_t count, entries
    Span last_name  # as in the arrays. These two are here for the speed of patching.
    uint64_t last_word


@cython.final
@cython.no_gc
cdef class Segment:
    cdef Part part
    cdef Buffer memory
    cdef list owners


@cython.final
@cython.no_gc
cdef class PageIndex:
    cdef Run run
    cdef uint64_t rewrites  # the state of the run that it was made of
    cdef bint is_opened  # whether it has copies of directories
    cdef Py_ssize_t pages, count  # `count` is of the segments
    cdef readonly Py_ssize_t pages_read  # in making it

    cdef list segments
    cdef Buffer memory
    cdef Part* parts  # this and the next arrays have an element for each segment
    cdef Span* last_names
    cdef uint64_t* last_words
    cdef int64_t* entries_before  # and one more, for the end
    cdef int64_t* pages_before  # likewise
    cdef Py_ssize_t recent  # the segment that was last sought by a page's number

    @staticmethod
    cdef PageIndex make(
        Cursor cursor, Run run, uint64_t rewrites, bint opened, PageIndex earlier, Journal* journal
    )
    cdef int _patch(self, Cursor cursor, PageIndex earlier, Journal* journal) except -1
    cdef int _read(self, Cursor cursor, Span after, Span last) except -1
    cdef int _sum_up(self) except -1

    cdef bint open(self, Span code, Page* page) noexcept
    cdef void open_many(self, Span* codes, int count, Page* pages) noexcept
    cdef int64_t before_page_of(self, Span code) noexcept
    cdef int64_t before_page_named(self, Span name) noexcept

    cdef Py_ssize_t _segment_of(self, Py_ssize_t number) noexcept
    cdef int64_t before(self, Py_ssize_t number) noexcept
    cdef Span name_before(self, Py_ssize_t number) noexcept
    cdef Page* opened(self, Py_ssize_t number) noexcept
    cdef Py_ssize_t last_starting_by(self, int64_t position) noexcept
