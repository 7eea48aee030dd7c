from keystore._heap.heap cimport Heap
from keystore._storage.transaction cimport StorageTransaction

cpdef free(Heap heap, StorageTransaction storage, list references, bint may_wait=*)
