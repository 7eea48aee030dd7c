from keystore.codec._keys.kernel import KeyKernel

class ContextKernel(KeyKernel):
    def __init__(self, shape: bytes, levels: bytes, vectors: bool = True) -> None: ...
