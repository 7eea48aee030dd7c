from collections.abc import Callable

from keystore._blocks.run import Run
from keystore._storage.cursor import Cursor
from keystore._types.converter import Converter
from keystore.codec._keys.kernel import KeyKernel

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
