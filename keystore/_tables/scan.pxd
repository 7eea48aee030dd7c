cimport cython

from keystore._blocks.entries cimport Entries
from keystore._blocks.page cimport Page
from keystore._log.overlay cimport Overlay, Walk
from keystore._storage.cursor cimport Cursor
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Buffer, Span
from keystore._tables.epoch_view cimport EpochView
from keystore._tables.epoch cimport Epoch
from keystore._tables.schema cimport TableSchema
from keystore._tables.view cimport TableView

cpdef enum:
    KEYS = 1
    VALUES = 2
    ITEMS = 3


cdef struct StoredValue:
    Span span
    int kind


cdef class Iterator:
    pass


@cython.final
cdef class Scan(Iterator):
    cdef Cursor cursor
    cdef TableSchema schema
    cdef bytes low, high
    cdef bint reverse, running, finished, owes_turn
    cdef int mode
    cdef bint keys_as_bytes, values_as_bytes, reuses_pair
    cdef StorageTransaction storage  # kept open by this reference, if nothing else holds it
    cdef bint ends_storage  # when the scan is exhausted
    cdef object failure  # why a batch could not be decoded
    cdef list epochs  # those not yet begun

    # The epoch that is being read
    cdef Epoch epoch
    cdef Buffer far  # the code of the bound that the scan runs towards
    cdef Overlay overlay
    cdef Walk walk  # on the next waiting write
    cdef object owner  # of `page`, or None when no page is left to read
    cdef Page page
    cdef int unread_low, unread_high  # the page's entries that are still to come
    cdef Entries window  # unpacked from pages, in the order of the scan
    cdef Py_ssize_t taken, window_size

    # The batch: the window's next entries, merged with the waiting writes
    cdef Buffer memory, scratch
    cdef Span* keys
    cdef StoredValue* values
    cdef int position, count, batch_size
    cdef int raw_kind  # of the values that need no decoding
    cdef int decoded_end  # of the values that are in `value_scratch`
    cdef Buffer value_scratch
    cdef tuple pair

    @staticmethod
    cdef Scan over(
        Cursor cursor, TableView view, bytes low, bytes high, bint reverse, int mode, bint just_one
    )
    cdef int begin_at(self, EpochView part, Buffer near) except -1
    cdef int take_turn(self) except -1
    cdef int skip(self, Py_ssize_t count) except -1
    cdef bytes last_key(self)
    cdef inline object _take(self)
    cdef bint _merge_batch(self, int size) except -1
    cdef int _decode_batch(self) except -1
    cdef int _decode_values(self, int start) except -1
    cdef int _fill_window(self) except -1
    cdef int _unpack(self) except -1
    cdef void _enter(self, object owner) noexcept
    cdef int _merge(self, int size) except -1
    cdef Py_ssize_t _earlier_than(self, Span code, Py_ssize_t low, Py_ssize_t high) noexcept
    cdef void _step(self) noexcept
    cdef void _clip_walk(self) noexcept
