"""A dict that stays within a number of bytes."""

from __future__ import annotations

import _random  # the generator of `random`, which is slow to import
from typing import Generic, TypeVar

T = TypeVar("T")

LIMIT = 256 << 20

_chance = _random.Random(0).random  # not the shared generator, which the user may have seeded


class Bounded(Generic[T]):
    """A cache that drops entries at random when it is full.

    Dropping the oldest would miss every time for a program that cycles through more entries than
    fit. Threads may share it, as it keeps no total that could fall out of step.
    """

    def __init__(self) -> None:
        self._entries: dict[str, tuple[T, int]] = {}
        self._unchecked = 0  # bytes added since the last time that all were summed

    def get(self, name: str) -> T | None:
        entry = self._entries.get(name)
        return None if entry is None else entry[0]

    def put(self, name: str, value: T, size: int) -> list[str]:
        """Return the names that had to go."""
        before = self._entries.get(name)
        self._entries[name] = value, size
        self._unchecked += max(size - (before[1] if before else 0), 0)
        dropped: list[str] = []
        if self._unchecked > LIMIT // 64:
            self._unchecked = 0
            others = {other: entry[1] for other, entry in self._entries.copy().items()}
            excess = sum(others.values()) - LIMIT
            others.pop(name, None)
            while excess > 0 and others:
                dropped.append(list(others)[int(_chance() * len(others))])
                excess -= others.pop(dropped[-1])
                self.discard(dropped[-1])
        return dropped

    def discard(self, name: str) -> None:
        self._entries.pop(name, None)

    def clear(self) -> None:
        self._entries.clear()
