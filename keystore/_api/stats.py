"""What `stats()` returns."""

from __future__ import annotations

from dataclasses import dataclass

from keystore._tables.view import TableView


@dataclass(frozen=True, kw_only=True)
class _Sizes:
    entries: int
    key_bytes: int
    encoded_key_bytes: int  # each key's code alone, before blocks drop shared prefixes
    value_bytes: int
    encoded_value_bytes: int

    @property
    def key_ratio(self) -> float:
        """Raw bytes over encoded bytes, or 1.0 if there are none."""
        return self.key_bytes / self.encoded_key_bytes if self.encoded_key_bytes else 1.0

    @property
    def value_ratio(self) -> float:
        return self.value_bytes / self.encoded_value_bytes if self.encoded_value_bytes else 1.0


@dataclass(frozen=True, kw_only=True)
class EpochStats(_Sizes):
    """The entries that are at home in one epoch, and the size of its snapshots."""

    __module__ = "keystore"

    number: int
    model_bytes: int


@dataclass(frozen=True, kw_only=True)
class Stats(_Sizes):
    """One table's sizes, and the size of the file that all tables share."""

    __module__ = "keystore"

    expired: int = 0  # entries that await deletion, which count in the sizes and the epochs
    file_bytes: int
    epoch: int  # the newest
    epochs: tuple[EpochStats, ...]  # the live ones, oldest first

    @property
    def moved(self) -> float:
        """The share of the entries that are in the newest epoch."""
        stored = self.entries + self.expired
        return self.epochs[-1].entries / stored if stored else 1.0


def collect(view: TableView, live: int, file_bytes: int) -> Stats:
    epochs = [
        EpochStats(
            number=part.epoch.number, model_bytes=part.epoch.snapshots.size, **part.totals._asdict()
        )
        for part in reversed(view.epochs)
    ]
    return Stats(
        file_bytes=file_bytes,
        epoch=epochs[-1].number,
        epochs=tuple(epochs),
        expired=view.entries - live,
        **view.totals._replace(entries=live)._asdict(),
    )
