from collections.abc import Callable, Iterator
from typing import Any, Final

from keystore._blocks.entries import Entries
from keystore._types.converter import Converter

MAX_IN_MEMORY: Final[int]

def collect(
    pairs: Iterator[tuple[Any, Any]],
    out: Entries,
    memory: int,
    keys: Converter | None,
    values: Converter | None,
    hold: Callable[[bytes], bytes],
) -> bool: ...
