from libc.stdint cimport int64_t, uint8_t, uint32_t
from libc.string cimport memcpy, memmove

cimport cython

from keystore._support.buffer cimport Buffer, Span, room
from keystore.codec._keys.kernel cimport KeyKernel

cpdef enum:
    INLINE = 0
    LARGE = 1  # the value stands for one that is kept elsewhere
    DELETED = 2
    # In a page that is being rewritten: a whole block, as the value, under its first code.
    # `raw_key_size` is then the number of its entries.
    PACKED = 3
    MAX_INLINE = 384  # larger values would leave too much of a page empty


cdef struct Entry:
    size_t offset  # of the key in the arena. The value follows it.
    uint32_t key_size, value_size
    uint32_t raw_key_size  # what the key was before encoding, where that is known
    uint32_t kind


@cython.final
cdef class Entries:
    cdef Buffer index, arena
    cdef Py_ssize_t count

    cpdef clear(self)
    cpdef sort(self)
    cpdef bytes key(self, Py_ssize_t i)
    cpdef merge(
        self, Py_ssize_t start, Entries changes, Py_ssize_t low, Py_ssize_t high, Entries displaced
    )
    cpdef list large_values(self)
    cpdef Entries converted(self, object convert, bint inline_too)
    cpdef Entries encoded(self, KeyKernel kernel, bint fewest_bits, Py_ssize_t low, Py_ssize_t high)
    cdef Py_ssize_t lower_bound(self, Span key, Py_ssize_t low, Py_ssize_t high) noexcept
    cdef Entry* checked(self, Py_ssize_t i) except NULL
    cdef int add_up(self, Py_ssize_t verbatim, int sign, int64_t* totals) except -1


cdef Py_ssize_t raw_value_size(Entries entries, Py_ssize_t i, Py_ssize_t verbatim) except -1


cdef inline Entry* entry(Entries entries, Py_ssize_t i) noexcept nogil:
    return <Entry*>entries.index.data + i


cdef inline Span key_at(Entries entries, Py_ssize_t i) noexcept nogil:
    cdef Entry* e = entry(entries, i)
    return Span(entries.arena.data + e.offset, e.key_size)


cdef inline Span value_at(Entries entries, Py_ssize_t i) noexcept:
    cdef Entry* e = entry(entries, i)
    return Span(entries.arena.data + e.offset + e.key_size, e.value_size)


cdef inline void copy_small(
    uint8_t* to, const uint8_t* source, Py_ssize_t size, bint roomy
) noexcept:
    """Copy into a Buffer. If 16 bytes can be read (`roomy`), a small size needs no call."""
    if roomy and size <= 16:
        memmove(to, source, 16)
    else:
        memcpy(to, source, size)


cdef inline int finish_entry(
    Entries entries, Py_ssize_t key_size, Span value, int kind, Py_ssize_t raw_key_size
) except -1:
    """Make an entry of the last `key_size` bytes of the arena and of `value`."""
    (<Entry*>room(entries.index, entries.count * sizeof(Entry) + sizeof(Entry)))[entries.count] = (
        Entry(entries.arena.size - key_size, key_size, value.size, raw_key_size, kind)
    )
    memcpy(room(entries.arena, value.size), value.data, value.size)
    entries.arena.size += value.size
    entries.count += 1
    return 0


cdef inline int push(
    Entries entries, Span key, Span value, int kind, Py_ssize_t raw_key_size
) except -1:
    """Add an entry. The spans must not lie in `entries` itself."""
    memcpy(room(entries.arena, key.size), key.data, key.size)
    entries.arena.size += key.size
    return finish_entry(entries, key.size, value, kind, raw_key_size)


cdef inline int push_copy(Entries entries, Entries source, Py_ssize_t i) except -1:
    cdef Entry* e = entry(source, i)
    return push(entries, key_at(source, i), value_at(source, i), e.kind, e.raw_key_size)
