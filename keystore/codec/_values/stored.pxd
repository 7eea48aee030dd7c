from keystore._support.buffer cimport Buffer, Span

cdef enum:
    VALUE_BATCH = 64  # the most spans that one call of decode_spans takes


cdef class ValueSnapshot:
    cdef readonly str spec
    cdef readonly Py_ssize_t verbatim  # values of up to so many bytes are stored as they are
    cdef readonly Py_ssize_t memory  # about what the snapshot takes when it is in use
    cdef bytes payload

    cpdef bytes encode(self, object value)
    cdef bytes shrink(self, bytes value)
    cdef bytes decode_span(self, Span stored)
    cdef int decode_spans(self, Span* spans, int count, Buffer scratch) except -1
    cdef bint is_shared_with(self, ValueSnapshot other, Py_ssize_t length) noexcept
    cdef bytes _shrink(self, bytes value, bytes header, Py_ssize_t limit)
    cdef bytes _expand(self, Span body, Py_ssize_t length, bint padded)
