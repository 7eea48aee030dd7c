"""When a table gets a new epoch, and how much of a move rides on each write.

A *review* trains fresh snapshots on a sample of the table, and starts an epoch if they would save
enough. One is due when half of the table is new, or sooner if what was written compresses
worse than the last review expected. Each new entry earns credit for re-encoding a few, and an
epoch costs the table's size in credit, which bounds the work for each write whatever the keys do.
All of this state is in the table's record, so short-lived processes add up to it.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import cast

from keystore._epochs.move import move
from keystore._epochs.survey import UNBOUNDED, survey
from keystore._tables import contents
from keystore._tables.sample import Sample
from keystore._tables.snapshots import Snapshots
from keystore._tables.staging import Staging
from keystore._tables.state import TableState
from keystore.codec._keys.key_codec import Kind, fit
from keystore.codec._values import snapshot

MIN_ENTRIES = 64  # fewer are not worth a model
MIN_GAIN = 0.05
DRIFT = 0.04  # of the table's encoded size, beyond what was expected
MOVE_SPEED = 32  # bytes moved for each byte written
MIN_MOVE = 16 << 10
SURVEY_PAGES = 1024  # a step of about ten milliseconds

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
        is_first = not before.entries and not table.version.key_baseline
        _review(table, sample, before.entries + staged.puts, force=is_first)
        move(table, UNBOUNDED)

    # A write that would change most pages anyway gains nothing by waiting in the log.
    directly = staged.changes > min(before.entries // 4, contents.MAX_WAITING)
    version, keys = table.version, 0
    for entries, low, high in staged.batches():
        version.write(table.storage, entries, low, high, staged.fetch, directly)
        keys += high - low
    if leads:
        version.unpaid_keys = version.unpaid_bytes = 0
        _expect(table)
    elif keys:
        version.unpaid_bytes = max(version.unpaid_bytes, staged.size)
        keep_up(table)
    return keys


def keep_up(table: TableState) -> None:
    """Review and move, as far as the writes since the last call pay for it."""
    version = table.version
    keys, size = version.unpaid_keys, version.unpaid_bytes
    if not keys:
        return
    version.unpaid_keys = version.unpaid_bytes = 0
    if version.old is None and (version.loaded.setup.survey_run is not None or _is_due(table)):
        sample, entries = Sample(_codes_values(table)), version.entries
        if survey(table, sample, max(SURVEY_PAGES, keys)):
            started = _review(table, sample, entries)
            version.credit = max(0, version.credit - entries // (1 if started else 2))
    if version.old is not None:
        move(table, _move_budget(table, size + 24 * keys))


def _move_budget(table: TableState, written: int) -> int:
    """Fast enough to be done before the next review, in steps small enough to reuse pages."""
    totals = table.totals
    size = totals.encoded_key_bytes + totals.encoded_value_bytes + 24 * totals.entries
    return max(MIN_MOVE, min(MOVE_SPEED * written, max(8 * MIN_MOVE, size // 16, 2 * written)))


def _codes_values(table: TableState) -> bool:
    return table.setup.value_codec != "none"


def _is_due(table: TableState) -> bool:
    version, entries = table.version, table.version.entries
    if entries < MIN_ENTRIES or version.credit < entries:
        return False
    if version.changed < max(MIN_ENTRIES, entries // 16):
        return False
    totals = table.totals
    actual, expected = totals.encoded_key_bytes, totals.key_bytes * version.key_baseline
    if _codes_values(table):
        actual += totals.encoded_value_bytes
        expected += totals.value_bytes * version.value_baseline
    return version.changed >= totals.entries // 2 or expected / _ONE < (1 - DRIFT) * actual


def _expect(table: TableState, ratios: tuple[float, float] | None = None) -> None:
    """Note how well keys and values should compress from now on: by default, as they do."""
    totals = table.totals
    keys, values = ratios or (
        totals.encoded_key_bytes / max(totals.key_bytes, 1),
        totals.encoded_value_bytes / max(totals.value_bytes, 1),
    )
    version = table.version
    version.key_baseline, version.value_baseline = round(keys * _ONE), round(values * _ONE)
    version.changed = 0
    version.dirty = True


def _review(table: TableState, sample: Sample, entries: int, force: bool = False) -> bool:
    """Start an epoch from `sample` of `entries` entries if that pays, or if forced to."""
    keys, values = sample.keys.items, sample.values.items if sample.values else []
    setup, current = table.setup, table.loaded.snapshots[0]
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
    table.begin_epoch(fresh, setup.epochs[0].number + 1)
    _expect(table, promised)
    return True


def _ratio(items: list[bytes], encode: Callable[[bytes], bytes]) -> float:
    return sum(map(len, map(encode, items))) / max(sum(map(len, items)), 1)


def _train(
    key_codec: str, value_codec: str, keys: list[bytes], values: list[bytes], entries: int
) -> Snapshots:
    weight = max(1.0, entries / max(len(keys), 1))
    return Snapshots(
        fit(keys, cast(Kind, key_codec), weight),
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
