from keystore._tables.writer import TableWriter

BATCH: int
MAX_REFERENCES: int
SHORT: int

def delete_if_short(table: TableWriter, low: bytes, high: bytes | None) -> int | None: ...
def delete(table: TableWriter, low: bytes, high: bytes | None) -> int: ...
