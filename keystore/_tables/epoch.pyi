from typing import Any

from keystore._blocks.run import Run
from keystore._heap.heap import Heap
from keystore._log.log import SharedLog
from keystore._storage.cursor import Cursor
from keystore._tables.snapshots import Snapshots
from keystore.codec._keys.kernel import KeyKernel
from keystore.codec._values.snapshot import ValueSnapshot

class Epoch:
    fields: dict[str, Any]
    number: int
    snapshots: Snapshots
    run: Run
    log: SharedLog
    heap: Heap
    kernel: KeyKernel
    fewest_bits: bool
    coder: ValueSnapshot | None
    verbatim: int
    review: Any
    def __init__(self, cursor: Cursor, fields: dict[str, Any], heap: Heap, table: str) -> None: ...
    def code(self, key: bytes) -> bytes: ...
    def raw_value(self, cursor: Cursor, stored: bytes, kind: int) -> bytes: ...
