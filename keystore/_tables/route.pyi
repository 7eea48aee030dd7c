from collections.abc import Callable
from typing import Any

from keystore._blocks.run import Run
from keystore._storage.cursor import Cursor
from keystore.codec._keys.kernel import KeyKernel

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

class Home:
    run: Run
    def __init__(
        self,
        run: Run,
        kernel: KeyKernel,
        decode_value: Callable[[bytes], bytes] | None,
        load_large: Callable[[Cursor, bytes], bytes],
    ) -> None: ...

class Route:
    new: Home
    old: Home | None
    watermark: bytes
    keys: Converter
    values: Converter
    def __init__(
        self, new: Home, old: Home | None, watermark: bytes, keys: Converter, values: Converter
    ) -> None: ...
