from keystore._blocks.entries import Entries
from keystore._blocks.page import PageView
from keystore._blocks.run import Run
from keystore._storage.transaction import StorageTransaction

PAGE_SIZE: int
BLOCK_SIZE: int

class Account:
    rewrites: int
    page_sum: int

class RunWriter:
    storage: StorageTransaction
    run: Run
    def __init__(
        self, storage: StorageTransaction, run: Run, account: Account | None = None
    ) -> None: ...
    def create(self) -> None: ...
    def erase(self) -> None: ...
    def apply(self, changes: Entries, displaced: Entries | None = None) -> None: ...
    def take_first(self, out: Entries) -> bytes | None: ...
    def replace(self, name: bytes, entries: Entries) -> None: ...
    def count(self, page: PageView, sign: int) -> None: ...
