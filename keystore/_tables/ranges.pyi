from keystore._tables.writer import TableWriter

BATCH: int
MAX_REFERENCES: int
SHORT: int

def delete(table: TableWriter, low: bytes, high: bytes | None) -> int: ...
