"""A range of keys, as a lazy view."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Generic, Protocol, TypeVar

from keystore._scan import ITEMS, KEYS, VALUES

K = TypeVar("K")
V = TypeVar("V")


class _Source(Protocol):
    def _scan(
        self, low: bytes, high: bytes | None, reverse: bool, mode: int, just_one: bool = False
    ) -> Iterator[Any]: ...
    def _count(self, low: bytes, high: bytes | None) -> int: ...
    def _delete(self, low: bytes, high: bytes | None) -> int: ...


class Range(Generic[K, V]):
    """What `range` returns. It reads nothing until asked, and can be asked again and again.

    Iterating over it gives keys. Starting an iterator costs O(log n), and each step O(1).
    """

    __module__ = "keystore"
    __slots__ = ("_high", "_low", "_reverse", "_source")

    def __init__(self, source: _Source, low: bytes, high: bytes | None, reverse: bool) -> None:
        self._source, self._low, self._high, self._reverse = source, low, high, reverse

    def keys(self) -> Iterator[K]:
        """No value is decoded."""
        return self._source._scan(self._low, self._high, self._reverse, KEYS)

    def values(self) -> Iterator[V]:
        """No key is decoded."""
        return self._source._scan(self._low, self._high, self._reverse, VALUES)

    def items(self) -> Iterator[tuple[K, V]]:
        return self._source._scan(self._low, self._high, self._reverse, ITEMS)

    def count(self) -> int:
        """The number of entries, in time linear in their blocks. Nothing is decoded."""
        return self._source._count(self._low, self._high)

    def delete(self) -> int:
        """Delete the entries atomically, and return how many there were."""
        return self._source._delete(self._low, self._high)

    def __iter__(self) -> Iterator[K]:
        return self.keys()

    def __reversed__(self) -> Iterator[K]:
        return self._source._scan(self._low, self._high, not self._reverse, KEYS)

    def __bool__(self) -> bool:
        return any(True for _ in self._source._scan(self._low, self._high, False, KEYS, True))

    def __repr__(self) -> str:
        return f"<{'reversed ' * self._reverse}range of {self._source!r}>"
