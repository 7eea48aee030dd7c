from keystore._blocks.entries import Entries
from keystore._storage.transaction import StorageTransaction
from keystore._tables.view import TableView

def recoding_cost(
    view: TableView, entries: Entries, start: int, budget: int
) -> tuple[int, int]: ...
def recoded(storage: StorageTransaction, view: TableView, entries: Entries) -> Entries: ...
