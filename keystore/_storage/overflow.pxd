from keystore._storage.pages cimport Snapshot
from keystore._storage.write_set cimport WriteSet


cdef dict header_repairs(WriteSet changes, bytes last_key)
cdef int require_unshared_pages(Snapshot base) except -1
