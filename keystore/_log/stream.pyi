from typing import Final

from keystore._storage.records import Records

BODY: Final[int]

class Stream:
    def __init__(self, prefix: bytes, where: str) -> None: ...
    def erase(self, records: Records) -> None: ...
