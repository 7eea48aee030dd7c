"""What every format has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import click

from keystore._cli.terminal import Progress
from keystore._errors import CorruptionError, Error
from keystore._types.options import KEY_TYPES, VALUE_TYPES

Pair = tuple[Any, Any]
TYPES = {**KEY_TYPES, **VALUE_TYPES}


@dataclass(frozen=True)
class Layout:
    """What the user's flags say about a source."""

    format: str | None = None
    key: str | None = None
    value: str | None = None
    encoding: str | None = None
    binary: bool = False
    no_quotes: bool = False
    key_type: str | None = None
    value_type: str | None = None

    @property
    def types(self) -> dict[str, Any]:
        """The types that the user asked for, as options of a table."""
        types = {"keys": self.key_type, "values": self.value_type}
        return {name: kind for name, kind in types.items() if kind}

    def refuse(self, what: str, *flags: str) -> None:
        """Fail if one of these flags was given, rather than ignore it."""
        for flag in flags:
            if getattr(self, flag) not in (None, False):
                raise click.UsageError(f"--{flag.replace('_', '-')} does not apply to {what}")


class Part(NamedTuple):
    """One table of a source.

    `options` suit a new table for it. `pairs(keys, values)` streams its entries, once, as objects
    of those two types, and raises `ValueError` at one that does not fit.
    """

    name: str
    options: dict[str, Any]
    pairs: Callable[[str, str], Iterator[Pair]]


class Source(ABC):
    """A file or database that is read once, from start to end."""

    @abstractmethod
    def parts(self) -> Iterator[Part]:
        """Its tables: at least one, and the default table before any other."""

    @abstractmethod
    def where(self) -> str:
        """The place of the entry read last, for a message."""

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Add that place to any complaint about an entry, whether ours or the store's."""
        try:
            yield
        except (TypeError, ValueError) as error:
            raise Error(f"{self.where()}: {error}") from error
        except RecursionError:
            raise Error(f"{self.where()}: the entry is nested too deeply") from None


class DatabaseSource(Source):
    """A source whose places are entries of tables."""

    def __init__(self, name: str, entries: int, progress: Progress) -> None:
        self.name = name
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


def unpack(data: bytes, kind: str) -> Any:
    """The object that a store would pack into these bytes, which come from outside it."""
    try:
        return TYPES[kind].unpack(data)
    except (CorruptionError, ValueError):
        raise ValueError(f"{data[:60]!r} is not a packed {kind}") from None


def require_types(options: Mapping[str, Any], keys: str, values: str) -> None:
    """Entries that come with types of their own are never converted to others."""
    if (options["keys"], options["values"]) != (keys, values):
        raise ValueError(
            f"{options['keys']} keys and {options['values']} values cannot go into a table of "
            f"{keys} keys and {values} values"
        )
