"""When a table gets a new epoch, and how much of a move rides on each write.

A *review* trains fresh snapshots on a sample of the table, and starts an epoch if they would save
enough. One is due when half of the table has changed, or sooner if what was written compresses
worse than the last review expected. Each changed entry earns credit for re-encoding a few, and an
epoch costs the table's size in credit, which bounds the work for each write whatever the keys do.
All of this state is in the table's record, so short-lived processes add up to it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import cast

from keystore._epochs.move import move, require_counted
from keystore._epochs.survey import UNBOUNDED, survey
from keystore._tables.sample import Sample
from keystore._tables.snapshots import Snapshots
from keystore._tables.staging import Staging
from keystore._tables.state import NEW, OLD, TableState
from keystore.codec import KeyCodec
from keystore.codec._keys.key_codec import Kind
from keystore.codec._values import snapshot

MIN_ENTRIES = 64  # fewer are not worth a model
MIN_GAIN = 0.05
DRIFT = 0.04  # of the table's encoded size, beyond what was expected
CREDIT = 5  # entries that each changed entry may have re-encoded
MOVE_SPEED = 32  # bytes moved for each byte written
MIN_MOVE = 16 << 10
SURVEY_BLOCKS = 8192  # a step of about ten milliseconds

_HELD_OUT = 8  # one key in so many judges the fresh snapshots, and does not train them
_ONE = 1 << 16  # a baseline of no compression


def write(table: TableState, staged: Staging, upkeep: bool = True) -> int:
    """Apply staged changes, with the upkeep that they pay for. Return how many keys they had."""
    before = table.totals
    # A write that dwarfs the table gets its model first, so that it is encoded once.
    leads = staged.puts >= MIN_ENTRIES and staged.size >= 2 * (
        before.key_bytes + before.value_bytes
    )
    if leads:
        move(table, UNBOUNDED)
        table.end_survey()
        sample = staged.sample()
        survey(table, sample)
        is_first = not before.entries and not table.counters.key_baseline
        _review(table, sample, before.entries + staged.puts, force=is_first)
        move(table, UNBOUNDED)

    keys, replaced = _apply(table, staged)
    if not keys:
        return 0
    counters, totals = table.counters, table.totals
    added = totals.entries - before.entries
    # Overwriting leaves the keys as they were, so it counts only where values are coded.
    deleted = max(0, min(keys - staged.puts, replaced))
    changed = added + 2 * deleted + (replaced - deleted if _codes_values(table) else 0)
    # Keys with long codes count as that many ordinary ones.
    grown = totals.encoded_key_bytes - before.encoded_key_bytes
    changed = max(changed, totals.entries * grown // max(totals.encoded_key_bytes, 1))
    counters.credit = min(counters.credit + CREDIT * changed, 2 * totals.entries)
    if leads:
        _expect(table)
        return keys
    counters.changed += changed
    if upkeep:
        keep_up(table, keys, staged.size)
    return keys


def keep_up(table: TableState, keys: int, size: int) -> None:
    """Review and move, as far as a write of so many keys and bytes pays for it."""
    if not table.moving and (table.setup.survey_run is not None or _is_due(table)):
        sample, entries = Sample(_codes_values(table)), table.totals.entries
        if survey(table, sample, max(SURVEY_BLOCKS, keys)):
            started = _review(table, sample, entries)
            table.counters.credit = max(0, table.counters.credit - entries // (1 if started else 2))
    if table.moving:
        move(table, _move_budget(table, size + 24 * keys))


def _apply(table: TableState, staged: Staging) -> tuple[int, int]:
    keys = replaced = 0
    for entries, low, high in staged.batches():
        keys += high - low
        split = min(max(entries.bisect(table.setup.watermark), low), high) if table.moving else high
        for side, start, stop in ((NEW, low, split), (OLD, split, high)):
            if start < stop:
                coded = table.loaded.snapshots[side].values is not None
                fetch = staged.fetch if coded or staged.has_large else None
                replaced += table.write(side, entries, start, stop, fetch, inline_too=coded)
    require_counted(table)
    return keys, replaced


def _move_budget(table: TableState, written: int) -> int:
    """Fast enough to be done before the next review, in steps small enough to reuse pages."""
    totals = table.totals
    size = totals.encoded_key_bytes + totals.encoded_value_bytes + 24 * totals.entries
    return max(MIN_MOVE, min(MOVE_SPEED * written, max(8 * MIN_MOVE, size // 16, 2 * written)))


def _codes_values(table: TableState) -> bool:
    return table.setup.value_codec != "none"


def _is_due(table: TableState) -> bool:
    counters, totals = table.counters, table.totals
    if totals.entries < MIN_ENTRIES or counters.credit < totals.entries:
        return False
    if counters.changed < max(MIN_ENTRIES, totals.entries // 16):
        return False
    actual, expected = totals.encoded_key_bytes, totals.key_bytes * counters.key_baseline
    if _codes_values(table):
        actual += totals.encoded_value_bytes
        expected += totals.value_bytes * counters.value_baseline
    return counters.changed >= totals.entries // 2 or expected / _ONE < (1 - DRIFT) * actual


def _expect(table: TableState, ratios: tuple[float, float] | None = None) -> None:
    """Note how well keys and values should compress from now on: by default, as they do."""
    totals = table.totals
    keys, values = ratios or (
        totals.encoded_key_bytes / max(totals.key_bytes, 1),
        totals.encoded_value_bytes / max(totals.value_bytes, 1),
    )
    counters = table.counters
    counters.key_baseline, counters.value_baseline = round(keys * _ONE), round(values * _ONE)
    counters.changed = 0
    table.dirty = True


def _review(table: TableState, sample: Sample, entries: int, force: bool = False) -> bool:
    """Start an epoch from `sample` of `entries` entries if that pays, or if forced to."""
    keys, values = sample.keys.items, sample.values.items if sample.values else []
    setup, current = table.setup, table.loaded.snapshots[NEW]
    if force:
        fresh = _train(setup.key_codec, setup.value_codec, keys, values, entries)
    else:
        trained = [[x for i, x in enumerate(items) if i % _HELD_OUT] for items in (keys, values)]
        fresh = _train(setup.key_codec, setup.value_codec, trained[0], trained[1], entries)
    held_keys, held_values = keys[::_HELD_OUT], values[::_HELD_OUT]

    def ratios(snapshots: Snapshots) -> tuple[float, float]:
        coder = snapshots.values
        return (
            _ratio(held_keys, snapshots.keys.encode),
            _ratio(held_values, coder.encode) if coder else 1.0,
        )

    def size(ratios: tuple[float, float], snapshots: Snapshots) -> float:
        raw = [entries * sum(map(len, items)) / max(len(items), 1) for items in (keys, values)]
        return raw[0] * ratios[0] + raw[1] * ratios[1] + snapshots.size

    promised = ratios(fresh)
    if not force and size(promised, fresh) > (1 - MIN_GAIN) * size(ratios(current), current):
        _expect(table)
        return False
    table.begin_epoch(fresh, setup.epochs[NEW].number + 1)
    _expect(table, promised)
    return True


def _ratio(items: list[bytes], encode: Callable[[bytes], bytes]) -> float:
    return sum(map(len, map(encode, items))) / max(sum(map(len, items)), 1)


def _train(
    key_codec: str, value_codec: str, keys: list[bytes], values: list[bytes], entries: int
) -> Snapshots:
    weight = max(1.0, entries / max(len(keys), 1))
    return Snapshots(
        KeyCodec._fit(keys, cast(Kind, key_codec), weight),
        None if value_codec == "none" else snapshot.train(value_codec, values),
    )


@lru_cache(maxsize=16)
def untrained(key_codec: str, value_codec: str) -> Snapshots:
    """The snapshots of an empty table."""
    return _train(key_codec, value_codec, [], [], 0)


def review_now(table: TableState, force: bool, value_codec: str | None = None) -> bool:
    """Review a table that has one epoch, whatever its credit. A new `value_codec` forces."""
    if value_codec not in (None, table.setup.value_codec):
        table.change_setup(value_codec=value_codec)
        force = True
    if not force and table.totals.entries < MIN_ENTRIES:
        return False
    table.end_survey()
    sample = Sample(_codes_values(table))
    survey(table, sample)
    return _review(table, sample, table.totals.entries, force)
