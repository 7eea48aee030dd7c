from keystore._storage.records cimport Records
from keystore._tables.version cimport Version

cpdef Version find(Records records, object name)
cpdef save(Records records, Version version)
