from keystore._support.steps import Steps
from keystore.codec._keys.shape import Shape

def count_levels(shape: Shape, keys: list[bytes]) -> Steps[bytes]: ...
