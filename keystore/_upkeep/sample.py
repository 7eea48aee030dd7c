"""Uniform samples of keys and values, of bounded size, to train snapshots on."""

from __future__ import annotations

import random

KEY_BYTES = 2 << 20
VALUE_BYTES = 4 << 20
VALUE_PREFIX = 4096  # the bytes of a value that a sample keeps


class Reservoir:
    """Holds each item on offer with the same chance, `rate`, which falls as more is offered."""

    def __init__(self, budget: int) -> None:
        self.items: list[bytes] = []
        self.rate = 1.0
        self._budget = budget
        self._offered = 0

    def admit(self, size: int) -> float:
        """Make room for a share of `size` more bytes. The caller adds the share that comes back."""
        self._offered += size
        rate = min(1.0, self._budget / max(self._offered, 1))
        if rate < self.rate:
            chance, keep = random.Random(self._offered).random, rate / self.rate
            self.items = [item for item in self.items if chance() < keep]
            self.rate = rate
        return rate


class Sample:
    def __init__(self, with_values: bool) -> None:
        self.keys = Reservoir(KEY_BYTES)
        self.values = Reservoir(VALUE_BYTES) if with_values else None
        self._seeds = 0

    def seed(self) -> int:
        """A new seed for `Entries.pick`. The same writes give the same store."""
        self._seeds += 1
        return self._seeds << 40
