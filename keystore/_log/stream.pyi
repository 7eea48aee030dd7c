from typing import Final

from keystore._storage.transaction import StorageTransaction

BODY: Final[int]

class Stream:
    def __init__(self, prefix: bytes, where: str) -> None: ...
    def erase(self, storage: StorageTransaction) -> None: ...
