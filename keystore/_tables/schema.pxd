from libc.stdint cimport int64_t

cimport cython

from keystore._blocks.run cimport Run
from keystore._heap.heap cimport Heap
from keystore._types.converter cimport Converter


@cython.final
cdef class TableSchema:
    cdef readonly str name
    cdef readonly bytes key  # of the table's record
    cdef readonly bytes packed  # the JSON that ends that record
    cdef readonly dict fields  # the same, parsed
    cdef readonly int64_t id
    cdef readonly Converter keys, values
    cdef readonly object ttl  # in seconds, or None
    cdef Converter given_values  # with a ttl, `values` is of bytes, as each ends with a deadline
    cdef int64_t writes_until_reclaim  # of expired entries, as this process counts them
    cdef bytes reclaim_from  # where in the index of deadlines the next step begins
    cdef readonly Heap heap
    cdef readonly tuple epochs  # the newest first. There are two in mid-move.
    cdef readonly bytes watermark  # in mid-move, the raw keys below it are in the newest epoch
    cdef readonly Run survey_run  # holds the sample of a survey under way, or is None
    cdef readonly bytes surveyed  # the name of the last page that the survey has seen
    cdef readonly int64_t memory  # that it takes, apart from logs and page indexes
    cdef int64_t counted_memory  # of those, as the cache of schemas was last told
    cdef bint is_protected  # whether its parity records are known to be committed
