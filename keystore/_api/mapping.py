"""What a table offers in and out of a transaction alike: a mapping in key order."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import (
    ItemsView,
    Iterable,
    Iterator,
    KeysView,
    Mapping,
    MutableMapping,
    ValuesView,
)
from itertools import chain
from typing import TYPE_CHECKING, Any, TypeVar

from keystore._api.range import Range
from keystore._tables.scan import ITEMS, KEYS, VALUES
from keystore._types.converter import Converter
from keystore._types.options import prefix_range

K = TypeVar("K")
V = TypeVar("V")


class OrderedMap(MutableMapping[K, V]):
    _keys: Converter

    @abstractmethod
    def _scan(
        self, low: bytes, high: bytes | None, reverse: bool, mode: int, just_one: bool = False
    ) -> Iterator[Any]: ...

    @abstractmethod
    def _count(self, low: bytes, high: bytes | None) -> int: ...

    @abstractmethod
    def _delete(self, low: bytes, high: bytes | None) -> int: ...

    @abstractmethod
    def _load(self, pairs: Iterable[tuple[K, V]]) -> int:
        """`update`, returning how many distinct keys it was given."""

    def range(
        self,
        start: K | None = None,
        stop: K | None = None,
        *,
        prefix: K | None = None,
        reverse: bool = False,
        include_start: bool = True,
        include_stop: bool = False,
    ) -> Range[K, V]:
        """A lazy view of the keys with `start <= key < stop` that begin with `prefix`.

        `start` is the lower bound in either direction. A tuple prefix selects by leading elements.

        >>> db.update({"ant": b"1", "bee": b"2", "beetle": b"3", "cat": b"4"})
        >>> list(db.range(prefix="bee", reverse=True))
        ['beetle', 'bee']
        >>> db.range("bee", include_start=False).count()
        2
        """
        low, high = (b"", None) if prefix is None else prefix_range(self._keys, prefix)
        # Between a byte string and itself with a zero byte added lies no other.
        if start is not None:
            bound = self._keys.pack_unlimited(start)
            if bound >= low:
                low = bound if include_start else bound + b"\0"
        if stop is not None:
            bound = self._keys.pack_unlimited(stop) + (b"\0" if include_stop else b"")
            high = bound if high is None else min(high, bound)
        return Range(self, low, high, reverse)

    def first(self) -> tuple[K, V] | None:
        """The entry with the least key, or None if there is none. O(log n), as the next three."""
        return self._nearest(b"", None, False)

    def last(self) -> tuple[K, V] | None:
        """The entry with the greatest key."""
        return self._nearest(b"", None, True)

    def floor(self, key: K) -> tuple[K, V] | None:
        """The entry with the greatest key that is at most `key`."""
        return self._nearest(b"", self._keys.pack_unlimited(key) + b"\0", True)

    def ceiling(self, key: K) -> tuple[K, V] | None:
        """The entry with the least key that is at least `key`."""
        return self._nearest(self._keys.pack_unlimited(key), None, False)

    def _nearest(self, low: bytes, high: bytes | None, reverse: bool) -> tuple[K, V] | None:
        return next(self._scan(low, high, reverse, ITEMS, True), None)

    if not TYPE_CHECKING:  # the signature is MutableMapping's

        def update(self, other=(), /, **more):
            """Set many entries, from a mapping or pairs in any order: all of them, or none.

            The last value of a repeated key wins. Any number of pairs is sorted in bounded memory.
            """
            self._load(chain(_pairs(other), more.items()) if more else _pairs(other))

    def __len__(self) -> int:
        return self._count(b"", None)

    def __iter__(self) -> Iterator[K]:
        return self._scan(b"", None, False, KEYS)

    def __reversed__(self) -> Iterator[K]:
        return self._scan(b"", None, True, KEYS)

    def keys(self) -> _Keys[K]:
        return _Keys(self)

    def values(self) -> _Values[V]:
        return _Values(self)

    def items(self) -> _Items[K, V]:
        return _Items(self)


def _pairs(source: Any) -> Iterable[tuple[Any, Any]]:
    """Read `source` as `dict.update` does."""
    if isinstance(source, Mapping):
        return source.items()
    if hasattr(source, "keys") and not isinstance(source, Range):
        return ((key, source[key]) for key in source.keys())  # noqa: SIM118
    pairs: Iterable[tuple[Any, Any]] = source.items() if isinstance(source, Range) else source
    return pairs


class _Keys(KeysView[K]):
    _mapping: OrderedMap[K, Any]

    def __iter__(self) -> Iterator[K]:
        return iter(self._mapping)

    def __reversed__(self) -> Iterator[K]:
        return reversed(self._mapping)


class _Values(ValuesView[V]):
    _mapping: OrderedMap[Any, V]

    def __contains__(self, value: object) -> bool:
        return any(held is value or held == value for held in self)

    def __iter__(self) -> Iterator[V]:
        return self._mapping._scan(b"", None, False, VALUES)

    def __reversed__(self) -> Iterator[V]:
        return self._mapping._scan(b"", None, True, VALUES)


class _Items(ItemsView[K, V]):
    _mapping: OrderedMap[K, V]

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return self._mapping._scan(b"", None, False, ITEMS)

    def __reversed__(self) -> Iterator[tuple[K, V]]:
        return self._mapping._scan(b"", None, True, ITEMS)
