from keystore._support.buffer cimport Span


cdef bytes pack_int(object number)
cdef object unpack_int(Span span)
