from collections.abc import Iterable

from keystore.codec._key_kernel import KeyKernel

def count_symbols(keys: Iterable[bytes]) -> bytes: ...

class AlphabeticKernel(KeyKernel):
    def __init__(self, snapshot: bytes) -> None: ...
