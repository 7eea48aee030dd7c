from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._blocks.page cimport Page
from keystore._blocks.run cimport Run
from keystore._support.buffer cimport Buffer, Span


@cython.final
cdef class PageIndex:
    cdef Run run
    cdef uint64_t rewrites  # the state of the run that it was made of
    cdef Entries names  # the run's start marker, and then its pages
    cdef int64_t* totals  # for each name, the entries up to the end of that page
    cdef uint64_t* words  # for each name, the first bytes of its bound
    cdef Page* pages  # for each name, its page opened, or one without a `where`. NULL for none.
    cdef list buffers, owners

    cdef Py_ssize_t place_of(self, Span code) noexcept
    cdef bint open(self, Span code, Page* page) noexcept
    cdef void open_many(self, Span* codes, int count, Page* pages) noexcept
