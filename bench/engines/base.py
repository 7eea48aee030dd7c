"""What the benchmark asks of every engine.

A method does a whole workload, so no adapter stands between the loop and the engine. Those that
read yield *runs*: the engine's own iterators, each to be used up before the next is asked for.
With `sync`, every engine waits for the disk at each commit; without it, none does.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from bench.generated import Pair

CACHE_BYTES = 1 << 30

Runs = Iterator[Iterable[Any]]


class Engine(ABC):
    name: str  # in the tables
    family: str  # as --engines calls it

    @abstractmethod
    def __init__(self, folder: Path, sync: bool = True) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    @classmethod
    def supports(cls, method: str) -> bool:
        """Some workloads have a method only in the engines that have a call for them."""
        return hasattr(cls, method)

    @staticmethod
    def file_bytes(folder: Path) -> int:
        """The size of a closed store."""
        return (folder / "data.mdb").stat().st_size

    @abstractmethod
    def entries(self) -> int: ...

    @abstractmethod
    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        """Fill an empty store, and leave it durable and compact."""

    @abstractmethod
    def gets(self, keys: list[bytes]) -> Runs:
        """The value of each key or None, in one transaction."""

    @abstractmethod
    def lone_gets(self, keys: list[bytes]) -> Runs:
        """The same, with a transaction for each."""

    @abstractmethod
    def items(self, starts: list[bytes], length: int) -> Runs:
        """So many items from each of these stored keys."""

    @abstractmethod
    def values(self, starts: list[bytes], length: int) -> Runs: ...

    @abstractmethod
    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        """The number of entries from each stored key up to another."""

    @abstractmethod
    def commit(self, puts: list[Pair], gets: Sequence[bytes] = ()) -> list[bytes | None]:
        """One transaction, which gets and then puts. Returns the values that it got."""

    @abstractmethod
    def lone_puts(self, pairs: list[Pair]) -> None:
        """Commit each pair."""
