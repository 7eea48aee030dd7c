"""Whether fresh snapshots would store a table in less space than its present ones.

Snapshots are judged on entries that did not train them, by the bytes that pages would take. For
keys that is not the length of the codes, as a block leaves out what a code shares with the one
before. The writes that wait in the log are the latest, so they also stand for those to come. That
lets a model learn keys of a new kind while they are still few.

A small sample is tried first, and larger ones only while they help.
"""

from __future__ import annotations

from collections.abc import Callable
from math import log
from typing import Any

from keystore._blocks.block import front_coded_bits
from keystore._support.steps import STEP, Steps
from keystore._tables.snapshots import Snapshots
from keystore._upkeep import sample
from keystore._upkeep.sample import Source
from keystore._upkeep.survey import KEYS, PAIRS, VALUES
from keystore.codec._keys.key_codec import KeyCodec, fitting, kernel_of
from keystore.codec._values.snapshot import ValueSnapshot, training

MIN_GAIN = 0.05  # the least saving for a new epoch, as a share of what the snapshots code
FIRST_KEY_BYTES = 4 << 10  # of the smallest sample
FIRST_VALUE_BYTES = 32 << 10

_GROWTH = 4  # of a sample over the one before
_CLEAR_GAIN = 0.04  # from a larger sample, which is then worth a still larger one
_SLIGHT_GAIN = 0.01  # the same, if there is work to spare
_CLOSE = 1.15  # Larger samples may yet win if the smallest is within this factor of the present.
_HOPE = 0.55  # Each further growth of a sample is taken to gain this share of what the last did.
_TRAINING_WORK = 120  # for each byte of a sample, roughly
# The judges are the entries on which snapshots are tested. These are their least and most.
_JUDGES = 256, 2048
_HELD_OUT = 8  # At most one entry in this many is a judge.
_JUDGE_BYTES = 128 << 10
_LATEST = 128  # the most of the latest writes that are judges too
_FORESIGHT = 0.25  # The writes to come are taken to be this share of the table.
_HEAD_BITS = 9  # what a block spends on a code besides its tail


class Score:
    def __init__(self, snapshot: Any, size: float, ratio: float, latest: float) -> None:
        self.snapshot = snapshot
        self.size = size  # of the table and the writes to come, with the snapshot's own bytes
        self.ratio = ratio  # of coded bytes to raw ones
        self.latest = latest  # the mean size of the latest writes, or 0 if none waits


class Contest:
    """Compares snapshots for a table's keys, or snapshots for its values."""

    def __init__(self, source: Source, wanted: int, codec: str) -> None:
        self._source, self._wanted, self._codec = source, wanted, codec
        self._bytes = source.key_bytes if wanted == KEYS else source.value_bytes
        self._most = sample.KEY_BYTES if wanted == KEYS else sample.VALUE_BYTES
        self._judges: list[bytes] = []
        self._latest: list[bytes] = []

    def choose_judges(self) -> Steps[None]:
        entries = self._source.entries
        count = min(max(entries // 64, _JUDGES[0]), _JUDGES[1], entries // _HELD_OUT)
        count = max(min(count, self._count_for(_JUDGE_BYTES)), 1)
        wanted = PAIRS if self._wanted == KEYS else VALUES
        self._judges = yield from self._source.draw(wanted, count)
        self._latest = yield from self._source.draw_latest(wanted, min(count // 2, _LATEST))

    def _count_for(self, size: int) -> int:
        """How many entries make a sample of so many bytes."""
        return -(-size * self._source.entries // max(self._bytes, 1))

    def score(self, snapshot: KeyCodec | ValueSnapshot | None) -> Steps[Score]:
        judges, coded = self._judges + self._latest, list[bytes]()
        batch = 1 + len(judges) * STEP // (20 * sum(map(len, judges)) + 1)
        for start in range(0, len(judges), batch):
            part = judges[start : start + batch]
            if isinstance(snapshot, KeyCodec):
                coded += kernel_of(snapshot).encode_many(part, True)
            else:
                coded += part if snapshot is None else map(snapshot.encode, part)
            yield 100 * len(part) + 10 * sum(map(len, part))
        coded, latest = coded[: len(self._judges)], coded[len(self._judges) :]
        size, raw = sum(map(len, coded)), sum(map(len, self._judges))
        mean = self._stored_bytes(latest)
        total = (self._stored_bytes(coded) + _FORESIGHT * mean) * self._source.entries
        own = 0 if snapshot is None else len(snapshot.to_bytes())
        return Score(snapshot, total + own, size / max(raw, 1), mean)

    def _stored_bytes(self, coded: list[bytes]) -> float:
        """What pages would take for each of some values, or of codes that come in pairs."""
        if not coded:
            return 0
        size = sum(map(len, coded))
        if self._wanted == VALUES:
            return size / len(coded)
        # The directories of pages hold a few codes whole.
        return (front_coded_bits(coded) / 4 + size / 64) / len(coded) + _HEAD_BITS / 8

    def train(self, size: int | None = None) -> Steps[KeyCodec | ValueSnapshot]:
        """A snapshot from a sample of so many bytes, or from the largest, without the judges."""
        drawn = yield from self._source.draw(self._wanted, self._count_for(size or self._most))
        # Equal values are common, so each judge keeps only one of them out of the sample.
        judges = self._judges + self._latest
        held_out = set(judges[1::2] if self._wanted == KEYS else judges)
        items = []
        for start in range(0, len(drawn), 10_000):
            for item in drawn[start : start + 10_000]:
                if item in held_out:
                    held_out.remove(item)
                else:
                    items.append(item)
            yield 50 * min(len(drawn) - start, 10_000)
        weight = max(1.0, self._source.entries / max(len(items), 1))
        steps: Steps[KeyCodec | ValueSnapshot] = trainer(self._wanted, self._codec)(items, weight)
        return (yield from steps)

    def challenge(self, present: Score, is_likely: bool, spare: int) -> Steps[Score]:
        """The best of the fresh snapshots that were worth trying.

        Unless a gain `is_likely`, the smallest sample must come close to the present snapshot, or
        no other is tried. `spare` is the work that may go into slight or unlikely gains.
        """
        whole = min(self._bytes, self._most)
        size = FIRST_KEY_BYTES if self._wanted == KEYS else FIRST_VALUE_BYTES
        if whole <= _GROWTH * size or (is_likely and self._wanted == VALUES):
            size = whole
        best = yield from self.score((yield from self.train(size)))
        if not is_likely and best.size >= _CLOSE * present.size:
            return best
        while size < whole:
            size = _GROWTH * size if 2 * _GROWTH * size < whole else whole
            larger = yield from self.score((yield from self.train(size)))
            gain = 1 - larger.size / best.size
            best = larger if gain > 0 else best
            can_spare = _GROWTH * size * _TRAINING_WORK < spare
            hope = _HOPE * log(whole / size, _GROWTH)
            is_in_reach = (1 - hope * gain) * best.size < (1 - MIN_GAIN) * present.size
            if not (can_spare or is_in_reach):
                break
            if gain < (_SLIGHT_GAIN if can_spare and is_in_reach else _CLEAR_GAIN):
                break
        return best


def trainer(wanted: int, codec: Any) -> Callable[[list[bytes], float], Steps[Any]]:
    """What trains a snapshot on a sample, each of whose items stands for so many entries."""
    if wanted == KEYS:
        return lambda keys, weight: fitting(keys, codec, weight)
    return lambda values, weight: training(codec, values, weight)


def contests(source: Source, key_codec: str, value_codec: str) -> list[Contest]:
    """The contest for keys, and one for values if the table has a value codec."""
    both = Contest(source, KEYS, key_codec), Contest(source, VALUES, value_codec)
    return list(both[: 1 if value_codec == "none" else 2])


def pair_of(snapshots: list[Any]) -> Snapshots:
    return Snapshots(snapshots[0], snapshots[1] if snapshots[1:] else None)
