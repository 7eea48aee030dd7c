from keystore._support.buffer cimport Buffer, Span
from keystore.codec._keys.encoder cimport RangeEncoder


cdef int encode_in_lockstep(
    RangeEncoder encoder, Span* spans, int count, Buffer out, bint fewest_bits
) except -1 nogil
