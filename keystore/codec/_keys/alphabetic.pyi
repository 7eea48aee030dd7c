from collections.abc import Iterable

from keystore.codec._keys.kernel import KeyKernel

def count_symbols(keys: Iterable[bytes]) -> bytes: ...

class AlphabeticKernel(KeyKernel):
    def __init__(self, snapshot: bytes) -> None: ...
