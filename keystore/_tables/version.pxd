from libc.stdint cimport int64_t, uint64_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Span, compare, span_of
from keystore._tables.contents cimport Contents
from keystore._tables.route cimport Route


@cython.final
cdef class Version:
    cdef readonly object loaded
    cdef readonly Route route
    cdef readonly int64_t id
    cdef readonly Contents new, old  # `old` is None except in mid-move
    cdef readonly bint is_format_1

    # Stored counters
    cdef public uint64_t heap_size
    cdef public int64_t changed  # entries, since the last review
    cdef public int64_t credit  # entries that may be re-encoded
    cdef public int64_t key_baseline  # encoded bytes for 65,536 raw ones, as that review expected
    cdef public int64_t value_baseline

    # What this transaction has done
    cdef public bint dirty
    cdef public int64_t unpaid_keys, unpaid_bytes  # since the last upkeep

    cpdef set_epochs(self, object loaded, Contents new, Contents old)
    cdef bytes save(self, StorageTransaction storage)
    cpdef committed(self)
    cpdef count_changes(self, int64_t changes, int64_t keys)
    cdef uint64_t memory(self) noexcept
    cdef int64_t total(self, int which) noexcept
    cdef list epochs_of(self, bytes low, bytes high)
    cpdef write(
        self, StorageTransaction storage, Entries raw, Py_ssize_t low, Py_ssize_t high, object fetch,
        bint directly,
    )
    cpdef Py_ssize_t write_to(
        self, Contents epoch, StorageTransaction storage, Entries raw, Py_ssize_t low, Py_ssize_t high,
        object fetch, bint directly,
    ) except -1


cpdef bytes setup_of(bytes body)


cdef inline Contents epoch_of(Version version, Span key):
    if version.old is None or compare(key, span_of(version.route.watermark)) < 0:
        return version.new
    return version.old
