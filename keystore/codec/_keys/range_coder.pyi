from keystore.codec._keys.kernel import KeyKernel

class ContextKernel(KeyKernel):
    has_rows: bool
    def __init__(self, shape: bytes, levels: bytes, vectors: bool = True) -> None: ...
