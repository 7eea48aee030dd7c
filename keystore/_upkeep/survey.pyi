from typing import Final

from keystore._storage.cursor import Cursor
from keystore._tables.epoch_view import EpochView

KEYS: Final[int]
PAIRS: Final[int]
VALUES: Final[int]

class Survey:
    items: list[bytes]
    is_done: bool
    def __init__(
        self, part: EpochView, wanted: int, count: int, limit: int, only_waiting: bool
    ) -> None: ...
    def advance(self, cursor: Cursor, part: EpochView) -> int: ...
