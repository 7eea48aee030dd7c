"""What every format has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from keystore._cli.terminal import Progress
from keystore._errors import CorruptionError, Error
from keystore._types.converter import Converter

Pair = tuple[Any, Any]


class Part(NamedTuple):
    """One table of a source.

    `options` suit a new table for it. `pairs(keys, values)` streams its entries, once, as objects
    of those two types, and raises `ValueError` at one that does not fit. A table with
    a ttl also has `timed_pairs`, to be called in its place, whose values are each an `Expiring`.
    """

    name: str
    options: dict[str, Any]
    pairs: Callable[[str, str], Iterator[Pair]]
    timed_pairs: Callable[[str, str], Iterator[Pair]] | None = None


class Source(ABC):
    """A file or database that is read once, from start to end.

    `notes` tell of each guess that the reading made. They are shown once it has succeeded.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self.notes: list[str] = []

    @abstractmethod
    def parts(self) -> Iterator[Part]:
        """Its tables: at least one, and the default table before any other."""

    @abstractmethod
    def where(self) -> str:
        """The place of the entry read last, for a message."""

    def advice(self) -> str:
        """What to add to any complaint about the entry read last."""
        return ""

    def chosen_parts(self, names: Sequence[str]) -> Iterator[Part]:
        """The tables that have these names, or all tables if there are no names."""
        seen = []
        for part in self.parts():
            seen.append(part.name)
            if not names or part.name in names:
                yield part
        if missing := [name for name in names if name not in seen]:
            among = ", ".join(map(repr, seen[:20]))
            raise Error(f"{self.name} has no table named {missing[0]!r} among {among}")

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Add the place to any complaint about an entry, whether ours or the store's."""
        try:
            yield
        except (TypeError, ValueError) as error:
            cause = str(error).partition("; in the pair ")[0]  # the place says which
            raise Error(f"{self.where()}: {cause}{self.advice()}") from error
        except RecursionError:
            raise Error(f"{self.where()}: the entry is nested too deeply") from None
        except MemoryError:
            raise Error(f"{self.where()}: out of memory") from None


class DatabaseSource(Source):
    """A source whose places are entries of tables."""

    def __init__(self, name: str, entries: int, progress: Progress) -> None:
        super().__init__(name)
        self._progress = progress
        self._total = entries
        self._done = 0
        self._table = ""
        self._number = 0

    def where(self) -> str:
        table = f", table {self._table!r}" if self._table else ""
        return f"{self.name}{table}, entry {self._number}"

    def tracking(self, table: str, pairs: Iterable[Pair]) -> Iterator[Pair]:
        """Pass a table's entries on, keeping the place and showing progress."""
        self._table, self._number = table, 0
        for pair in pairs:
            self._number += 1
            self._done += 1
            if not self._done % 256:
                self._progress(self._done, self._total)
            yield pair


def unpack(data: bytes, converter: Converter) -> Any:
    """The key or value that packs into these bytes. If there is none, the input is at fault."""
    try:
        return converter.unpack(data)
    except (CorruptionError, ValueError):
        raise ValueError(f"{data[:60]!r} is not a packed {converter.name}") from None


def require_types(options: Mapping[str, Any], keys: str, values: str) -> None:
    """Entries that come with types of their own are never converted to others."""
    if (options["keys"], options["values"]) != (keys, values):
        raise ValueError(
            f"{options['keys']} keys and {options['values']} values cannot go into a table of "
            f"{keys} keys and {values} values"
        )
