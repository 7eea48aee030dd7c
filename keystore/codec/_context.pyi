from keystore.codec._key_kernel import KeyKernel

class ContextKernel(KeyKernel):
    def __init__(self, shape: bytes, levels: bytes, vectors: bool = True) -> None: ...
