from collections.abc import Callable
from typing import Final

from keystore._blocks.entries import Entries
from keystore._storage.transaction import StorageTransaction
from keystore._tables.contents import Contents
from keystore._tables.loaded import Loaded
from keystore._tables.route import Route

_Fetch = Callable[[bytes, int], bytes] | None

CREDIT: Final[int]
KEEP: Final[_Fetch]

def setup_of(body: bytes) -> bytes: ...
def upgraded(body: bytes) -> bytes: ...

class Version:
    loaded: Loaded
    route: Route
    id: int
    new: Contents
    old: Contents | None
    epochs: tuple[Contents, ...]
    entries: int
    is_format_1: bool
    heap_size: int
    changed: int
    credit: int
    key_baseline: int
    value_baseline: int
    dirty: bool
    unpaid_keys: int
    unpaid_bytes: int
    def __init__(self, loaded: Loaded, body: bytes | None) -> None: ...
    def set_epochs(self, loaded: Loaded, new: Contents, old: Contents | None) -> None: ...
    def count_changes(self, changes: int, keys: int) -> None: ...
    def committed(self) -> None: ...
    def write(
        self,
        storage: StorageTransaction,
        raw: Entries,
        low: int,
        high: int,
        fetch: _Fetch,
        directly: bool,
    ) -> None: ...
    def write_to(
        self,
        epoch: Contents,
        storage: StorageTransaction,
        raw: Entries,
        low: int,
        high: int,
        fetch: _Fetch,
        directly: bool,
    ) -> int: ...
