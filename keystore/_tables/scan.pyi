from collections.abc import Callable
from typing import Any, Final

from keystore._storage.cursor import Cursor
from keystore._tables.route import Route

KEYS: Final[int]
VALUES: Final[int]
ITEMS: Final[int]

def count(cursor: Cursor, route: Route, low: bytes, high: bytes | None) -> int: ...

class Scan:
    def __init__(
        self,
        cursor: Cursor,
        route: Route,
        low: bytes,
        high: bytes | None,
        reverse: bool,
        mode: int,
        just_one: bool = False,
        on_end: Callable[[], object] | None = None,
        keep: object = None,
    ) -> None: ...
    def __iter__(self) -> Scan: ...
    def __next__(self) -> Any: ...

def last_key(scan: Scan) -> bytes: ...
