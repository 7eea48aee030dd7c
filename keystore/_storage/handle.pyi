from collections.abc import Callable

from keystore._storage.cursor import Cursor
from keystore._storage.transaction import StorageTransaction

class Handle:
    path: str
    keepsake: object
    readonly: bool
    sync: bool
    lock: bool
    readahead: bool
    closed: bool
    def __init__(
        self,
        path: str,
        readonly: bool,
        sync: bool,
        create: bool,
        lock: bool = True,
        readahead: bool = True,
        for_replica: bool = False,
    ) -> None: ...
    def begin(self, write: bool = False, timeout: float | None = None) -> StorageTransaction: ...
    def peek(self) -> Cursor | None: ...
    def flush(self) -> None: ...
    def if_alone(self, action: Callable[[int], bool]) -> bool: ...
    def mend(self, error: BaseException) -> bool: ...
    def close_data_file(self) -> None: ...
    def waiting_writers(self) -> int: ...
    def close(self) -> None: ...
