from libc.stdint cimport uint64_t

cimport cython

from keystore._blocks.entries cimport Entries
from keystore._log.overlay cimport Overlay
from keystore._log.stream cimport Stream
from keystore._storage.cursor cimport Cursor
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport Buffer, Span


cdef enum:
    RECENT = 8


cdef struct Position:
    uint64_t offset  # in the stream
    uint64_t count  # of the operations before it
    uint64_t checksum  # CRC-32C of the stream, from when the log was last empty


cdef struct Extent:
    Position start, mark, end


@cython.final
cdef class SharedLog:
    cdef readonly Stream stream
    cdef list overlays  # a ring, of the last RECENT states
    cdef Position ends[RECENT]
    cdef int newest  # its place in the ring
    cdef int searches  # that lookups have made without an overlay

    cdef void offer(self, Overlay overlay, Position end) noexcept
    cdef int latest_within(self, const Extent* extent) noexcept
    cdef void forget(self) noexcept


@cython.final
cdef class Log:
    cdef SharedLog shared
    cdef Extent extent, saved
    cdef Overlay overlay  # None until it is needed
    cdef Overlay base  # until then: the latest one before it that the process had, or None
    cdef Position base_end
    cdef readonly uint64_t replayed  # operations, in making the overlay
    cdef Buffer unsaved  # the stream's last bytes. None while the overlay is the committed one.

    cdef void restore(self, const void* extent) noexcept
    cdef Log copy(self)
    cpdef uint64_t strides(self, uint64_t stride) noexcept
    cdef bint is_read(self) noexcept
    cdef Overlay waiting(self, Cursor cursor)
    cdef Overlay waiting_for(self, Cursor cursor, Span code)
    cdef void _find_base(self) noexcept
    cdef int _read(self, Cursor cursor) except -1
    cdef bint _read_from(self, Cursor cursor, Overlay overlay, Position known) except -1
    cdef int _add(self, Cursor cursor, int operation, Span code, Span value) except -1
    cdef int write(self, Cursor cursor, Span code, Span value, int kind, bint in_pages) except -1
    cpdef Entries between(self, Cursor cursor, bytes low, bytes high, Py_ssize_t limit=*)
    cdef int _remove(
        self, Cursor cursor, int operation, Span code, Span value, Entries kept
    ) except -1
    cdef int save(self, StorageTransaction storage) except -1
    cdef void committed(self) noexcept
