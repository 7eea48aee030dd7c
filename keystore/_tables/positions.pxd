from keystore._storage.cursor cimport Cursor
from keystore._tables.version cimport Version

cdef Py_ssize_t count(Cursor cursor, Version version, bytes low, bytes high) except -1
cdef object item_at(Cursor cursor, Version version, Py_ssize_t index)
