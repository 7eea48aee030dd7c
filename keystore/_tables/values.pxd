from keystore._blocks.entries cimport Entries
from keystore._storage.transaction cimport StorageTransaction
from keystore._tables.epoch cimport Epoch
from keystore._tables.view cimport TableView

cdef Entries with_stored_values(
    StorageTransaction storage, TableView view, Epoch epoch, Entries changes, object fetch
)
