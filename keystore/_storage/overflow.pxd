from keystore._storage.write_set cimport WriteSet


cdef dict header_repairs(WriteSet changes, bytes last_key)
