from keystore._storage.transaction cimport StorageTransaction
from keystore._tables.version cimport Version

cpdef Version find(StorageTransaction storage, object name)
cpdef save(StorageTransaction storage, Version version)
