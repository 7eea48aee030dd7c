from collections.abc import Callable
from typing import Any

class Converter:
    name: str
    def __init__(
        self,
        name: str,
        what: str,
        limit: int,
        pack: Callable[[Any], bytes] | None = None,
        unpack: Callable[[bytes], Any] | None = None,
    ) -> None: ...
    def pack_unlimited(self, item: object) -> bytes: ...
    def pack(self, item: object) -> bytes: ...
    def unpack(self, data: bytes) -> Any: ...

def shared_length(a: bytes, b: bytes) -> int: ...
