from keystore._storage.cursor cimport Cursor
from keystore._tables.view cimport TableView

cdef object lookup(Cursor cursor, TableView view, bytes key, object default, bint want_value)
cdef int lookup_many(Cursor cursor, TableView view, list keys, list values) except -1
