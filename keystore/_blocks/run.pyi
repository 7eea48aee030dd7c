from typing import Final

from keystore._storage.cursor import Cursor

TAG_SIZE: Final[int]
MAX_BOUND: Final[int]
LABEL_SIZE: Final[int]

class Run:
    tag: bytes
    last: bytes
    end: bytes
    where: str
    def __init__(self, number: int, where: str) -> None: ...
    def locate(self, cursor: Cursor, code: bytes) -> tuple[bytes, bytes]: ...
    def following(self, cursor: Cursor, name: bytes) -> tuple[bytes, bytes] | None: ...
    def preceding(self, cursor: Cursor, name: bytes) -> tuple[bytes, bytes] | None: ...
