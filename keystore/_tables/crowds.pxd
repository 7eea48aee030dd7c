from keystore._blocks.entries cimport Entries
from keystore._blocks.run cimport Run
from keystore._storage.cursor cimport Cursor
from keystore._support.buffer cimport Span

cdef enum:
    CROWD = 32  # so many writes are crowded if at most twice as many stored codes lie among them


cdef bint are_crowded(Span first, Span last, Run run, Cursor cursor) except -1
cdef list crowds_in(Entries changes, Run run, Cursor cursor)
