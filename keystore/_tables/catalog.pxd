from keystore._storage.transaction cimport StorageTransaction
from keystore._tables.view cimport TableView

cpdef TableView find(StorageTransaction storage, object name)
cdef int save(StorageTransaction storage, TableView view) except -1
