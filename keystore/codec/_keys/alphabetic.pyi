from collections.abc import Iterable

from keystore._support.steps import Steps
from keystore.codec._keys.kernel import KeyKernel

def count_symbols(keys: Iterable[bytes]) -> Steps[bytes]: ...

class AlphabeticKernel(KeyKernel):
    def __init__(self, snapshot: bytes) -> None: ...
