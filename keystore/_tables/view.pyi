from keystore._tables.epoch_view import EpochView
from keystore._tables.layout import Totals
from keystore._tables.schema import TableSchema

def schema_of(body: bytes) -> bytes: ...

class TableView:
    schema: TableSchema
    new: EpochView
    old: EpochView | None
    epochs: tuple[EpochView, ...]
    entries: int
    totals: Totals
    heap_size: int
    changed: int
    credit: int
    key_baseline: int
    value_baseline: int
    reviewed_entries: int
    review_starts: int
    moved_ahead: int
    def __init__(self, schema: TableSchema, body: bytes | None) -> None: ...
