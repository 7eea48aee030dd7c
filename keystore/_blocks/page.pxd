from cpython.object cimport PyObject
from libc.stdint cimport uint8_t, uint32_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._blocks.values cimport Found
from keystore._support.buffer cimport Span


cdef struct Page:
    Span name, record
    PyObject* where  # a str that names the run in errors
    int count, blocks  # `blocks` is -1 for a block of format 1
    uint32_t seed
    bint is_fixed  # as the record was
    Span prefix, firsts, body
    const uint8_t* rows
    int fetched  # set by `fetch_block`: the blocks up to and with the one that it fetched


cdef int open_page(Span name, Span record, str where, Page* page) except -1
cdef int fetch_block(Page* page, Span code) except -1
cdef int find_fetched(Page* page, Span code, Found* found) except -1
cdef int find(Page* page, Span code, Found* found) except -1
cdef int unpack_slice(Page* page, int low, int high, Entries out) except -1
cdef int unpack_between(Page* page, Span low, Span high, Entries out) except -1
cdef uint32_t digest_of(Page* page) noexcept
cpdef tuple draft(
    Entries entries, Py_ssize_t low, Py_ssize_t size, Py_ssize_t block_size, uint32_t run=*,
    uint32_t stamp=*,
)
cpdef bytes named(bytes name, bytes page)


@cython.final
cdef class PageView:
    cdef Page page
    cdef object owner
    cdef str where
    cdef readonly bytes name

    @staticmethod
    cdef PageView of(Page* page, object owner)
