from keystore._support.buffer cimport Buffer, Span
from keystore.codec._keys.rows cimport Rows


cdef int decode(
    Rows rows, Span* spans, int count, Buffer scratch, bint ascending, bint vectors
) except -1 nogil
