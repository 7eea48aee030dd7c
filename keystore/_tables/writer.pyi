from collections.abc import Callable
from typing import Any, Final

from keystore._blocks.entries import Entries
from keystore._storage.transaction import StorageTransaction
from keystore._tables.epoch_view import EpochView
from keystore._tables.view import TableView

_Fetch = Callable[[bytes, int], bytes] | None

PROTECTED_ENTRIES: int
KEEP: Final[_Fetch]

class TableWriter:
    storage: StorageTransaction
    view: TableView
    dirty: bool
    is_dropped: bool
    unpaid_keys: int
    unpaid_bytes: int
    earned: int
    def __init__(self, storage: StorageTransaction, view: TableView) -> None: ...
    def write(self, raw: Entries, low: int, high: int, fetch: _Fetch, directly: bool) -> None: ...
    def write_to(
        self, part: EpochView, raw: Entries, low: int, high: int, fetch: _Fetch, directly: bool
    ) -> int: ...
    def change_schema(self, **changes: Any) -> None: ...
    def savepoint(self) -> object: ...
    def go_back(self, savepoint: object) -> None: ...
    def save(self) -> None: ...
    def committed(self) -> None: ...
