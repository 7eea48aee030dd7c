from collections.abc import Callable, Iterator
from typing import Any

from keystore._sharing.link import Link
from keystore._storage.handle import Handle

class SharedHandle(Handle):
    link: Link
    def __init__(self, link: Link) -> None: ...

class Resumable(Iterator[Any]):
    def __init__(
        self, items: Iterator[Any], resume: Callable[..., Iterator[Any] | None], *arguments: Any
    ) -> None: ...
    def __next__(self) -> Any: ...
