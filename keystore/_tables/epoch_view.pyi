from collections.abc import Iterator

from keystore._blocks.entries import Entries
from keystore._blocks.writer import Account, RunWriter
from keystore._log.log import Log
from keystore._storage.cursor import Cursor
from keystore._storage.transaction import StorageTransaction
from keystore._tables.epoch import Epoch
from keystore._tables.layout import Totals

MAX_WAITING: int
MAX_LOG_BYTES: int
FOLD_BATCH: int

class EpochView(Account):
    epoch: Epoch
    log: Log
    totals: Totals
    entries: int
    size: int
    owed: int
    def __init__(self, epoch: Epoch) -> None: ...
    def count(self, entries: Entries, sign: int) -> None: ...
    def raw_value(self, cursor: Cursor, code: bytes) -> bytes | None: ...
    def run_writer(self, storage: StorageTransaction) -> RunWriter: ...
    def write(self, storage: StorageTransaction, changes: Entries, directly: bool) -> Entries: ...
    def pages_indexed(self, cursor: Cursor) -> int: ...
    def fold(self, storage: StorageTransaction, low: bytes, high: bytes | None) -> bool: ...
    def sweep(self, storage: StorageTransaction, count: int) -> bool: ...
    def batches(self, cursor: Cursor, memory: int) -> Iterator[Entries]: ...
