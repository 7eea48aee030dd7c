"""What a table offers in and out of a transaction alike: a mapping in key order."""

from __future__ import annotations

import operator
import warnings
from abc import abstractmethod
from collections import abc
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import AbstractContextManager
from itertools import chain
from typing import TYPE_CHECKING, Any, SupportsIndex, TypeVar, overload

from keystore._api.range import Range
from keystore._errors import CorruptionError
from keystore._tables.scan import ITEMS, KEYS, VALUES
from keystore._types.bounds import rivals
from keystore._types.converter import Converter, shared_length
from keystore._types.options import MAX_KEY, Options, is_prefix, require_prefixes

if TYPE_CHECKING:
    from datetime import timedelta

    from _typeshed import SupportsKeysAndGetItem

K = TypeVar("K")
V = TypeVar("V")


class OrderedMap(MutableMapping[K, V]):
    """A table, in or out of a transaction: the type of an argument that may be either.

    `Store`, `Table`, `Transaction` and `TransactionTable` all derive from it.
    """

    __module__ = "keystore"

    _keys: Converter

    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    @abstractmethod
    def options(self) -> Options: ...

    @abstractmethod
    def put(self, key: K, value: V, ttl: float | timedelta | None = None) -> None: ...

    @abstractmethod
    def get_many(self, keys: Iterable[K]) -> list[V | None]: ...

    @abstractmethod
    def popitem(self, index: SupportsIndex = -1) -> tuple[K, V]: ...

    @abstractmethod
    def increment(self, key: K, by: V | int = 1) -> V:
        """Add to an int value, which starts from 0, and return the sum. It is one atomic write.

        >>> hits = db.table("hits", keys="str", values="int")
        >>> hits.increment("/"), hits.increment("/", 10)
        (1, 11)
        """

    @abstractmethod
    def time_left(self, key: K) -> float:
        """The seconds until an entry expires, or `math.inf` if it never will. Else `KeyError`."""

    @abstractmethod
    def purge(self) -> int:
        """Delete the entries that have expired, and return how many there were."""

    @abstractmethod
    def _changing(self) -> AbstractContextManager[OrderedMap[K, V]]:
        """This table in one write transaction, for a call that reads and then writes."""

    @abstractmethod
    def _snapshot(self) -> AbstractContextManager[OrderedMap[K, V]]:
        """This table on one snapshot, for a call that reads several times."""

    @abstractmethod
    def _scan(
        self, low: bytes, high: bytes | None, reverse: bool, mode: int, just_one: bool = False
    ) -> Iterator[Any]: ...

    @abstractmethod
    def _count(self, low: bytes, high: bytes | None) -> int: ...

    @abstractmethod
    def _item_at(self, index: int) -> tuple[K, V]:
        """The entry at a position, counted from the end if negative, or else `IndexError`."""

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
        limit: int | None = None,
    ) -> Range[K, V]:
        """A lazy view of the keys with `start <= key < stop` that begin with `prefix`.

        `start` is the lower bound in either direction. A tuple prefix selects by leading elements.
        Int keys have no prefixes. `limit` keeps only the first so many, in the range's direction.

        >>> db.update({"ant": b"1", "bee": b"2", "beetle": b"3", "cat": b"4"})
        >>> list(db.range(prefix="bee", reverse=True))
        ['beetle', 'bee']
        >>> db.range("bee", include_start=False).count()
        2
        """
        return Range(self, start, stop, prefix, reverse, include_start, include_stop, limit)

    def _warn_of_bounds(self, bounds: Iterable[Any], only_floats: bool, stacklevel: int) -> None:
        """Warn if a bound has an element of one type where keys have a type that is like it."""
        for bound in filter(None, bounds):
            for low, high, message in rivals(bound, only_floats):
                if next(self._scan(low, high, False, KEYS, True), None) is not None:
                    warnings.warn(message, RuntimeWarning, stacklevel)
                    return

    def first(self) -> tuple[K, V] | None:
        """The entry with the least key, or None if the table is empty. O(log n)."""
        return self._nearest(b"", None, False)

    def last(self) -> tuple[K, V] | None:
        """The entry with the greatest key."""
        return self._nearest(b"", None, True)

    def floor(self, key: K) -> tuple[K, V] | None:
        """The entry with the greatest key that is at most `key`."""
        return self._nearest(b"", self._bound(key) + b"\0", True)

    def ceiling(self, key: K) -> tuple[K, V] | None:
        """The entry with the least key that is at least `key`."""
        return self._nearest(self._bound(key), None, False)

    def _bound(self, key: K) -> bytes:
        raw = self._keys.pack_unlimited(key)
        if isinstance(key, tuple) and float in map(type, key):
            self._warn_of_bounds([key], True, 4)
        return raw

    def _nearest(self, low: bytes, high: bytes | None, reverse: bool) -> tuple[K, V] | None:
        return next(self._scan(low, high, reverse, ITEMS, True), None)

    def prefixes(self, key: K) -> Iterator[tuple[K, V]]:
        """The entries whose keys are prefixes of `key`, itself included, shortest first.

        They are read at once, from one snapshot. A tuple's prefixes are its leading elements, and
        int keys have none. It costs a seek for each match, and at most one for each place where
        stored keys branch off from `key`, however long that is.

        >>> db.update({"/": b"root", "/usr": b"system", "/usr/bin": b"tools"})
        >>> list(db.prefixes("/usr/lib"))
        [('/', b'root'), ('/usr', b'system')]
        """
        with self._snapshot() as table:
            return reversed(list(table._prefixes_from_longest(key)))

    def longest_prefix(self, key: K) -> tuple[K, V] | None:
        """The last of `prefixes(key)`, or None if there is none. The others are not read."""
        with self._snapshot() as table:
            return next(table._prefixes_from_longest(key), None)

    def _prefixes_from_longest(self, key: K) -> Iterator[tuple[K, V]]:
        """Invariant: the prefixes that are still to come lie below `high`.

        Whatever sorts between a prefix and `key` begins with that prefix. So if the greatest key
        below `high` shares n bytes with `key`, no prefix that is left is longer than n.
        """
        require_prefixes(self._keys)
        raw = self._keys.pack_unlimited(key)
        high = raw[:MAX_KEY] + b"\0"
        while (found := next(self._scan(b"", high, True, KEYS, True), None)) is not None:
            packed = self._keys.pack(found)
            if packed >= high:  # which would repeat for ever
                raise CorruptionError("a table's keys are out of order")
            if is_prefix(self._keys, packed, raw):
                yield found, self[found]
            high = min(packed, raw[: shared_length(packed, raw)] + b"\0")

    def peekitem(self, index: SupportsIndex = -1) -> tuple[K, V]:
        """The entry at a position in key order, or `IndexError`. O(log n) once warm, as `index`.

        >>> db.update({"ant": b"1", "bee": b"2", "cat": b"3"})
        >>> db.peekitem(0), db.peekitem(), db.index("bee")
        (('ant', b'1'), ('cat', b'3'), 1)
        """
        return self._item_at(operator.index(index))

    def index(self, key: K, start: int | None = None, stop: int | None = None) -> int:
        """The position of `key`, or `ValueError` if it is not among the keys at `[start:stop]`."""
        with self._snapshot() as table:
            if key in table:
                position = table._count(b"", self._keys.pack(key))
                if (start is None and stop is None) or position in range(len(table))[start:stop]:
                    return position
                raise ValueError(f"{key!r} is at position {position}, outside start and stop")
        raise ValueError(f"{key!r} is not in the table")

    if TYPE_CHECKING:

        @overload
        def update(self, other: SupportsKeysAndGetItem[K, V], /, **more: V) -> None: ...
        @overload
        def update(self, other: Iterable[tuple[K, V]] | Range[K, V], /, **more: V) -> None: ...
        @overload
        def update(self, /, **more: V) -> None: ...
        def update(self, other: Any = (), /, **more: V) -> None: ...

    else:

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

    def keys(self) -> KeysView[K]:
        return KeysView(self)

    def values(self) -> ValuesView[V]:
        return ValuesView(self)

    def items(self) -> ItemsView[K, V]:
        return ItemsView(self)


def _pairs(source: Any) -> Iterable[tuple[Any, Any]]:
    """Read `source` as `dict.update` does."""
    if isinstance(source, Mapping):
        return source.items()
    if hasattr(source, "keys") and not isinstance(source, Range):
        return ((key, source[key]) for key in source.keys())  # noqa: SIM118
    pairs: Iterable[tuple[Any, Any]] = source.items() if isinstance(source, Range) else source
    return pairs


class KeysView(abc.KeysView[K]):
    _mapping: OrderedMap[K, Any]

    def __iter__(self) -> Iterator[K]:
        return iter(self._mapping)

    def __reversed__(self) -> Iterator[K]:
        return reversed(self._mapping)


class ValuesView(abc.ValuesView[V]):
    _mapping: OrderedMap[Any, V]

    def __contains__(self, value: object) -> bool:
        return any(held is value or held == value for held in self)

    def __iter__(self) -> Iterator[V]:
        return self._mapping._scan(b"", None, False, VALUES)

    def __reversed__(self) -> Iterator[V]:
        return self._mapping._scan(b"", None, True, VALUES)


class ItemsView(abc.ItemsView[K, V]):
    _mapping: OrderedMap[K, V]

    def __iter__(self) -> Iterator[tuple[K, V]]:
        return self._mapping._scan(b"", None, False, ITEMS)

    def __reversed__(self) -> Iterator[tuple[K, V]]:
        return self._mapping._scan(b"", None, True, ITEMS)
