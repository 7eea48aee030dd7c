from collections.abc import Sequence

from keystore.codec._coders.model import Model

class KrauseModel(Model):
    def __init__(self, counts: Sequence[int], share: int, cheap: int) -> None: ...

def krause_codewords(counts: list[int], share: int, cheap: int) -> list[str]: ...
