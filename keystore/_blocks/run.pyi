from typing import Final

from keystore._blocks.page import PageView
from keystore._storage.cursor import Cursor

TAG_SIZE: Final[int]
MAX_BOUND: Final[int]
LABEL_SIZE: Final[int]

class Run:
    number: int
    tag: bytes
    last: bytes
    end: bytes
    where: str
    def __init__(self, number: int, where: str) -> None: ...
    def locate(self, cursor: Cursor, code: bytes) -> PageView: ...
    def following(self, cursor: Cursor, name: bytes) -> PageView | None: ...
    def preceding(self, cursor: Cursor, name: bytes) -> PageView | None: ...
    def bound(self, page: PageView) -> bytes | None: ...
