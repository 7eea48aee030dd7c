from keystore._blocks.entries cimport Entries
from keystore._blocks.values cimport Found
from keystore._support.buffer cimport Span

cdef int find(Span block, Span code, Found* found) except -1
cdef int unpack_slice(Span block, int low, int high, Entries out) except -1
