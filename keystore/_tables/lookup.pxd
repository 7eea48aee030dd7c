from keystore._storage.cursor cimport Cursor
from keystore._tables.version cimport Version

cdef object lookup(Cursor cursor, Version version, bytes key, object default, bint want_value)
cdef int lookup_many(Cursor cursor, Version version, list keys, list values) except -1
