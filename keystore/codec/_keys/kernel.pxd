from keystore._support.buffer cimport Buffer, Span

cdef enum:
    LANES = 512  # the most spans that one call of encode_spans or decode_spans takes


cdef class KeyKernel:
    cdef readonly Py_ssize_t memory  # bytes of tables beyond the object itself

    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1
    cdef int encode_spans(self, Span* spans, int count, Buffer scratch, bint fewest_bits) except -1
    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1


cdef inline void point_at_codes(Span* spans, int count, Buffer codes) noexcept:
    """Point spans that have their sizes at the codes, which lie one after another."""
    cdef const unsigned char* at = codes.data
    cdef int i
    for i in range(count):
        spans[i].data = at
        at += spans[i].size
