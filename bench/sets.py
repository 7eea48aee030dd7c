"""The sets of pairs that are measured. Each has a random order, and is used in stretches of it."""

import hashlib
import json
import random
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import compress, islice
from pathlib import Path
from typing import NamedTuple

from bench import generated, records
from bench.generated import Pair

LMDB_MAX_KEY = 511

Source = Callable[[], Iterable[bytes]]
RecordSource = Callable[[], Iterable[Pair]]


def from_folder(folder: Path) -> dict[str, Source]:
    files = sorted(folder.glob("*.txt"))
    return {path.stem: lambda path=path: path.read_bytes().split(b"\n") for path in files}


def built_in(size: int) -> dict[str, Source]:
    """Sets of at most `size` keys."""
    return {
        "paths": lambda: islice(generated.python_paths(), size),
        "urls": lambda: (key for key, _ in generated.url_pairs(0, size)),
        "events": lambda: islice(generated.events(), size),
        "uuid4": lambda: islice(generated.uuids(), size),
    }


def records_in(folder: Path) -> dict[str, RecordSource]:
    """Each line of a file is a JSON array of two strings, a key and its value."""

    def read(path: Path) -> Iterator[Pair]:
        with path.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    key, value = map(str.encode, json.loads(line))
                except (TypeError, ValueError):
                    raise ValueError(
                        f"{path}, line {number}: not an array of two strings"
                    ) from None
                yield key, value

    return {path.stem: lambda path=path: read(path) for path in sorted(folder.glob("*.jsonl"))}


def built_in_records(size: int) -> dict[str, RecordSource]:
    """Sets of about 100 times `size` bytes."""
    return {
        "orders": lambda: islice(records.orders(), size // 3),
        "pickles": lambda: islice(records.pickles(), size // 3),
        "texts": lambda: islice(records.texts(), max(size // 50, 100)),
    }


def distinct(keys: Iterable[bytes]) -> list[bytes]:
    """In order, and without the empty key."""
    return list(filter(None, dict.fromkeys(sorted(keys))))


def shuffled(keys: Iterable[bytes]) -> list[bytes]:
    """The distinct keys, in a random order that depends on nothing else."""
    result = distinct(keys)
    random.Random(0).shuffle(result)
    return result


def copies(keys: Iterable[bytes]) -> list[bytes]:
    """Keys side by side in memory: cache misses in fetching them would hide the engines' gaps."""
    return list(map(bytes, map(memoryview, keys)))


class Contents(NamedTuple):
    """What a store should hold, in key order."""

    keys: list[bytes]
    values: list[bytes]

    def items(self, start: int, stop: int) -> list[Pair]:
        return list(zip(self.keys[start:stop], self.values[start:stop], strict=True))


class KeySet:
    """Keys in memory, with 4 random bytes as values. Those too long for LMDB are left out."""

    def __init__(self, keys: Iterable[bytes]) -> None:
        self.all_keys = distinct(keys)
        self.ordered = copies(key for key in self.all_keys if len(key) <= LMDB_MAX_KEY)
        self.size = len(self.ordered)
        self.supply = self.size  # how many pairs there are to draw on
        self._places = list(range(self.size))  # of each pair of the random order, in key order
        random.Random(0).shuffle(self._places)
        self._values = list(islice(generated.random_values(), self.size))

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(b"\n".join(self.ordered)).hexdigest()

    def pairs(self, start: int, stop: int) -> Iterator[Pair]:
        places = self._places[start:stop]
        keys = copies(map(self.ordered.__getitem__, places))
        return zip(keys, copies(map(self._values.__getitem__, places)), strict=True)

    def pair(self, number: int) -> Pair:
        place = self._places[number]
        return self.ordered[place], self._values[place]

    def contents(self, start: int, stop: int) -> Contents:
        if (start, stop) == (0, self.size):
            return Contents(self.ordered, self._values)
        chosen = bytearray(self.size)
        for place in self._places[start:stop]:
            chosen[place] = 1
        return Contents(list(compress(self.ordered, chosen)), list(compress(self._values, chosen)))

    def for_load(self, start: int, stop: int) -> tuple[Iterator[Pair], bool]:
        """The pairs, and whether they come in key order."""
        return zip(*self.contents(start, stop), strict=True), True

    def counters(self) -> list[bytes]:
        """Other values, in key order: each key's number in the random order."""
        values = [b""] * self.size
        for place, value in zip(self._places, generated.counters(), strict=False):
            values[place] = value
        return values


class RecordSet(KeySet):
    """Keys with values of their own."""

    def __init__(self, pairs: Iterable[Pair]) -> None:
        values = dict(pairs)
        super().__init__(values)
        self._values = copies(map(values.__getitem__, self.ordered))


class UrlSet:
    """Generated URLs with 4 random bytes as values, of which none is held in memory."""

    supply = 2**32
    pairs = staticmethod(generated.url_pairs)
    pair = staticmethod(generated.url_pair)

    def __init__(self, size: int) -> None:
        self.size, self.digest = size, f"{size} URLs"

    def for_load(self, start: int, stop: int) -> tuple[Iterator[Pair], bool]:
        return self.pairs(start, stop), False
