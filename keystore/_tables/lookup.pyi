from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar, overload

from keystore._blocks.cache import BlockCache
from keystore._blocks.entries import Entries
from keystore._storage.cursor import Cursor
from keystore._tables.route import Route
from keystore._types.converter import Converter

class Lookup:
    route: Route | None
    pending: dict[bytes, bytes | None]
    pending_bytes: int
    lowest: bytes
    highest: bytes
    def __init__(self, cursor: Cursor, route: Route) -> None: ...
    def live_route(self) -> Route: ...
    def get(self, key: object, default: object, want_value: bool = True) -> Any: ...
    def contains(self, key: object) -> bool: ...
    def put(self, key: object, value: object) -> None: ...
    def delete(self, key: object) -> None: ...
    def take_pending(self) -> dict[bytes, bytes | None]: ...

_K = TypeVar("_K")
_V = TypeVar("_V")
_T = TypeVar("_T")

class Lookups(Generic[_K, _V]):
    _lookup: Lookup
    @overload
    def get(self, key: _K, default: None = None) -> _V | None: ...
    @overload
    def get(self, key: _K, default: _V) -> _V: ...
    @overload
    def get(self, key: _K, default: _T) -> _V | _T: ...
    def __getitem__(self, key: _K) -> _V: ...
    def __contains__(self, key: object) -> bool: ...
    def get_many(self, keys: Iterable[_K]) -> list[_V | None]: ...

def get_cached(
    cache: BlockCache, route: Route, key: object, default: object, want_value: bool
) -> Any: ...
def collect(
    pairs: Iterator[tuple[Any, Any]],
    out: Entries,
    memory: int,
    keys: Converter | None,
    values: Converter | None,
    hold: Callable[[bytes], bytes],
) -> bool: ...
