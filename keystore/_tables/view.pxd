from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._support.buffer cimport Span, compare, span_of
from keystore._tables.epoch_view cimport EpochView
from keystore._tables.schema cimport TableSchema


@cython.final
cdef class TableView:
    cdef readonly TableSchema schema
    cdef readonly EpochView new, old  # `old` is None except in mid-move
    cdef readonly bint is_old_format

    cdef public uint64_t heap_size
    cdef public int64_t changed  # entries, since the last review
    cdef public int64_t credit  # work that reviews and moves may do. It may be negative.
    cdef public int64_t key_baseline  # encoded bytes for 65,536 raw ones, as that review expected
    cdef public int64_t value_baseline
    cdef public int64_t reviewed_entries  # that the table had when a large sample was last tried
    cdef public int64_t review_starts  # how many processes have begun the review under way
    cdef public int64_t moved_ahead  # bytes that a move has done beyond what writes have paid for

    cdef int _unpack(self, bytes body) except -1
    cdef int _unpack_logs(self, bytes body) except -1
    cdef object savepoint(self)
    cdef int go_back(self, object savepoint) except -1
    cdef int set_schema(self, TableSchema schema) except -1
    cdef bytes pack(self)
    cdef uint64_t memory(self) noexcept
    cdef int64_t total(self, int which) noexcept
    cdef list epochs_of(self, bytes low, bytes high)


cpdef bytes schema_of(bytes body)


cdef inline EpochView epoch_of(TableView view, Span key):
    if view.old is None or compare(key, span_of(view.schema.watermark)) < 0:
        return view.new
    return view.old
