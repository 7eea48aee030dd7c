"""Uniform samples of keys and values, of bounded size, to train snapshots on."""

from __future__ import annotations

from keystore._support.steps import Steps, finish
from keystore._tables.writer import TableWriter
from keystore._upkeep.survey import KEYS, PAIRS, VALUES, Survey
from keystore.codec._keys.key_codec import TRAINED_PREFIX

KEY_BYTES = 2 << 20
VALUE_BYTES = 4 << 20
VALUE_PREFIX = 4096  # the bytes of a value that a sample keeps

_MAX_VALUES_READ = 16 << 20  # bytes
_GOLDEN = 0.6180339887498949  # its multiples spread evenly over [0, 1), and never repeat


class Source:
    """What a review draws its samples from. Its sizes count only bytes that a sample may keep."""

    table: TableWriter | None = None  # that the next step reads, if it reads one
    entries: int
    key_bytes: int
    value_bytes: int

    def draw(self, wanted: int, count: int) -> Steps[list[bytes]]:
        """About so many KEYS, PAIRS of neighbouring keys or VALUES."""
        raise NotImplementedError

    def draw_latest(self, wanted: int, count: int) -> Steps[list[bytes]]:
        """As `draw`, but only from the writes that wait in the log."""
        yield 0
        return []


class Stored(Source):
    """The stored entries of a table that has one epoch.

    A review spans commits, so it sets `table` to the present writer before each step.
    """

    def __init__(self, table: TableWriter) -> None:
        totals = table.view.totals
        self.table = table
        self.entries = totals.entries
        self.key_bytes = min(totals.key_bytes, totals.entries * TRAINED_PREFIX) + totals.entries
        self.value_bytes = min(totals.value_bytes, totals.entries * VALUE_PREFIX)
        self._most_values = 1 + _MAX_VALUES_READ * totals.entries // max(totals.value_bytes, 1)

    def draw(self, wanted: int, count: int) -> Steps[list[bytes]]:
        return self._survey(wanted, count, False)

    def draw_latest(self, wanted: int, count: int) -> Steps[list[bytes]]:
        return self._survey(wanted, count, True)

    def _survey(self, wanted: int, count: int, only_waiting: bool) -> Steps[list[bytes]]:
        assert self.table is not None
        limit = VALUE_PREFIX if wanted == VALUES else TRAINED_PREFIX
        count = min(count, self._most_values) if wanted == VALUES else count
        survey = Survey(self.table.view.new, wanted, count, limit, only_waiting)
        while count and not survey.is_done:
            yield survey.advance(self.table.storage.cursor, self.table.view.new)
        return survey.items


class Reservoir:
    """Holds each item on offer with the same chance, `rate`, which falls as more is offered."""

    def __init__(self, budget: int) -> None:
        self.items: list[bytes] = []
        self.rate = 1.0
        self.offered = 0  # bytes
        self._budget = budget

    def admit(self, size: int) -> float:
        """Thin the items out to make room for `size` more bytes on offer.

        Return the share of those bytes that the caller should add.
        """
        self.offered += size
        rate = min(1.0, self._budget / max(self.offered, 1))
        if rate < self.rate:
            keep = rate / self.rate
            self.items = [item for i, item in enumerate(self.items) if i * _GOLDEN % 1 < keep]
            self.rate = rate
        return rate


class Sample(Source):
    """A sample of a large write, collected while its entries are read."""

    def __init__(self, with_values: bool) -> None:
        self.keys = Reservoir(KEY_BYTES)
        self.values = Reservoir(VALUE_BYTES) if with_values else None
        self._seeds = 0

    def seed(self) -> int:
        """A new seed for `Entries.pick`. The same writes give the same store."""
        self._seeds += 1
        return self._seeds << 40

    def complete(self, puts: int, table: TableWriter) -> None:
        """Add a fair share of the entries of `table`, to which a write of `puts` keys goes."""
        stored = Stored(table)
        count = round(self.keys.admit(stored.key_bytes) * stored.entries)
        self.keys.items += finish(stored.draw(KEYS, count))
        self.entries, self.key_bytes, self.value_bytes = stored.entries + puts, self.keys.offered, 0
        if self.values is not None:
            count = round(self.values.admit(stored.value_bytes) * stored.entries)
            self.values.items += finish(stored.draw(VALUES, count))
            self.value_bytes = self.values.offered

    def draw(self, wanted: int, count: int) -> Steps[list[bytes]]:
        """The keys of a pair are neighbours in the sample, which is mostly in order."""
        reservoir = self.values if wanted == VALUES and self.values else self.keys
        items = reservoir.items
        if count + 1 >= reservoir.rate * self.entries and wanted != PAIRS:
            return items
        stride = max(len(items) / max(count, 1), 1)
        places = [int((i + i * _GOLDEN % 1) * stride) for i in range(min(count, len(items)))]
        yield 200 * len(places)
        if wanted == PAIRS:
            return [items[max(i - back, 0)] for i in places for back in (1, 0)]
        return [items[i] for i in places]
