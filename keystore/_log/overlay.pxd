from libc.stdint cimport int8_t, int32_t, uint8_t, uint64_t

cimport cython

from keystore._support.buffer cimport Buffer, Span

cdef enum:
    FAN = 32
    MAX_HEIGHT = 16  # a level takes 16 times as many insertions as the one below


cdef struct Item:
    int32_t refs, key_size, value_size
    uint8_t kind
    int8_t gain  # to the number of entries: 1 for a new key, 0 for a new value, -1 for a deletion


cdef struct Node:
    int32_t refs
    int count, height  # a leaf has height 0
    Item* least
    uint64_t words[FAN]  # the first bytes of each slot's least code
    void* slots[FAN]  # items in a leaf, and nodes above
    int32_t gains[FAN]  # the sum of each slot's gains


cdef struct Walk:
    Item* item  # NULL beyond either end
    int top  # the root's height
    Node* nodes[MAX_HEIGHT]  # by height
    int places[MAX_HEIGHT]


@cython.final
cdef class Overlay:
    cdef Node* root
    cdef readonly Py_ssize_t size
    cdef readonly bytes swept  # the code at which the sweep stands; empty between sweeps
    cdef Buffer filter  # its `size` counts the codes that were added to it
    cdef uint64_t filter_mask

    cdef Overlay copy(self)
    cdef Item* get(self, Span code) noexcept
    cdef int set(self, Span code, Span value, int kind, int gain) except -1
    cdef int remove(self, Span low, Span high) except -1
    cdef int expect(self, Py_ssize_t more) except -1
    cdef Py_ssize_t gain_below(self, Span code) noexcept
    cdef void seek(self, Span code, int direction, Walk* walk) noexcept


cdef void step(Walk* walk, int direction) noexcept


cdef inline Span item_code(Item* item) noexcept:
    return Span(<uint8_t*>(item + 1), item.key_size)


cdef inline Span item_value(Item* item) noexcept:
    return Span(<uint8_t*>(item + 1) + item.key_size, item.value_size)
