from keystore._storage.cursor cimport Cursor
from keystore._tables.view cimport TableView

cdef Py_ssize_t count(Cursor cursor, TableView view, bytes low, bytes high) except -1
cdef object item_at(Cursor cursor, TableView view, Py_ssize_t index)
