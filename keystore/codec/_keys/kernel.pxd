from keystore._support.buffer cimport Buffer, Span

cdef enum:
    LANES = 128  # the most spans that one call of encode_spans or decode_spans takes


cdef class KeyKernel:
    cdef readonly Py_ssize_t memory  # bytes of tables beyond the object itself

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1
    cdef int encode_spans(self, Span* spans, int count, Buffer scratch, bint fewest_bits) except -1
    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1
