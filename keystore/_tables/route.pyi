from keystore._blocks.run import Run
from keystore._log.log import SharedLog
from keystore._storage.cursor import Cursor
from keystore._tables.heap import Heap
from keystore._types.converter import Converter
from keystore.codec._keys.kernel import KeyKernel
from keystore.codec._values.snapshot import ValueSnapshot

class Home:
    run: Run
    log: SharedLog
    heap: Heap
    kernel: KeyKernel
    fewest_bits: bool
    coder: ValueSnapshot | None
    def __init__(
        self,
        run: Run,
        log: SharedLog,
        heap: Heap,
        kernel: KeyKernel,
        fewest_bits: bool,
        coder: ValueSnapshot | None,
    ) -> None: ...
    def code(self, key: bytes) -> bytes: ...
    def raw_value(self, cursor: Cursor, stored: bytes, kind: int) -> bytes: ...

class Route:
    new: Home
    old: Home | None
    watermark: bytes
    keys: Converter
    values: Converter
    def __init__(
        self, new: Home, old: Home | None, watermark: bytes, keys: Converter, values: Converter
    ) -> None: ...
