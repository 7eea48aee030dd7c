from typing import Any

from keystore._blocks.run import Run
from keystore._heap.heap import Heap
from keystore._storage.cursor import Cursor
from keystore._tables.epoch import Epoch
from keystore._types.converter import Converter
from keystore._types.options import Options

STRUCTURE: set[str]

def pack(fields: dict[str, Any]) -> bytes: ...
def unpack(packed: bytes) -> dict[str, Any]: ...

class TableSchema:
    name: str
    key: bytes
    packed: bytes
    fields: dict[str, Any]
    id: int
    keys: Converter
    values: Converter
    ttl: float | None
    heap: Heap
    epochs: tuple[Epoch, ...]
    watermark: bytes
    survey_run: Run | None
    surveyed: bytes
    def __init__(
        self, cursor: Cursor, name: str, packed: bytes, before: TableSchema | None = None
    ) -> None: ...
    def options(self) -> Options: ...
    def require(self, options: dict[str, Any]) -> None: ...
