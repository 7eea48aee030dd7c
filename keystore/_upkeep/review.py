"""When a table gets a new model.

A *review* trains fresh snapshots on a sample of the table, and starts an epoch if they would save
enough. One is due when half of the table is new, or sooner if what was written compresses worse
than the last review expected.

Re-encoding is limited to a few entries for each one written, whatever the keys do. Each new entry
earns that much *credit*, and an epoch costs the table's size. All of this state is in the table's
record, so the writes of short-lived processes count too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import cast

from keystore._tables import lifecycle
from keystore._tables.snapshots import Snapshots
from keystore._tables.writer import TableWriter
from keystore._upkeep.sample import Sample
from keystore._upkeep.survey import survey
from keystore.codec._keys.key_codec import Kind, fit
from keystore.codec._values import snapshot

MIN_ENTRIES = 64  # fewer are not worth a model
MIN_GAIN = 0.05
DRIFT = 0.04  # of the table's encoded size, beyond what was expected
SURVEY_PAGES = 1024  # a step of about ten milliseconds

_HELD_OUT = 8  # one key in so many judges the fresh snapshots, and does not train them
_ONE = 1 << 16  # a baseline of no compression


def step(table: TableWriter, keys: int) -> None:
    """Take a review one step further, after a write of so many keys. The table has one epoch."""
    view = table.view
    sample, entries = Sample(_codes_values(table)), view.entries
    if survey(table, sample, max(SURVEY_PAGES, keys)):
        started = review(table, sample, entries)
        view.credit = max(0, view.credit - entries // (1 if started else 2))


def put_off(table: TableWriter) -> None:
    """Give up a review that failed, until further writes have paid for another."""
    lifecycle.end_survey(table)
    table.view.credit = 0
    expect(table)


def _codes_values(table: TableWriter) -> bool:
    return bool(table.view.schema.fields["value_codec"] != "none")


def is_due(table: TableWriter) -> bool:
    view, entries = table.view, table.view.entries
    if view.schema.survey_run is not None:
        return True
    if entries < MIN_ENTRIES or view.credit < entries:
        return False
    if view.changed < max(MIN_ENTRIES, entries // 16):
        return False
    totals = table.view.totals
    actual, expected = totals.encoded_key_bytes, totals.key_bytes * view.key_baseline
    if _codes_values(table):
        actual += totals.encoded_value_bytes
        expected += totals.value_bytes * view.value_baseline
    return view.changed >= totals.entries // 2 or expected / _ONE < (1 - DRIFT) * actual


def expect(table: TableWriter, ratios: tuple[float, float] | None = None) -> None:
    """Note how well keys and values should compress from now on: by default, as they do."""
    totals = table.view.totals
    keys, values = ratios or (
        totals.encoded_key_bytes / max(totals.key_bytes, 1),
        totals.encoded_value_bytes / max(totals.value_bytes, 1),
    )
    view = table.view
    view.key_baseline, view.value_baseline = round(keys * _ONE), round(values * _ONE)
    view.changed = 0
    table.dirty = True


def review(table: TableWriter, sample: Sample, entries: int, force: bool = False) -> bool:
    """Start an epoch from `sample` of `entries` entries if that pays, or if forced to."""
    keys, values = sample.keys.items, sample.values.items if sample.values else []
    fields, current = table.view.schema.fields, table.view.new.epoch.snapshots
    codecs = fields["key_codec"], fields["value_codec"]
    if force:
        fresh = _train(*codecs, keys, values, entries)
    else:
        trained = [[x for i, x in enumerate(items) if i % _HELD_OUT] for items in (keys, values)]
        fresh = _train(*codecs, trained[0], trained[1], entries)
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
        expect(table)
        return False
    lifecycle.begin_epoch(table, fresh, table.view.new.epoch.number + 1)
    expect(table, promised)
    return True


def _ratio(items: list[bytes], encode: Callable[[bytes], bytes]) -> float:
    return sum(map(len, map(encode, items))) / max(sum(map(len, items)), 1)


def _train(
    key_codec: str, value_codec: str, keys: list[bytes], values: list[bytes], entries: int
) -> Snapshots:
    weight = max(1.0, entries / max(len(keys), 1))
    return Snapshots(
        fit(keys, cast(Kind, key_codec), weight),
        None
        if value_codec == "none"
        else snapshot.train(value_codec, values, entries / max(len(values), 1) or 1),
    )


@lru_cache(maxsize=16)
def untrained(key_codec: str, value_codec: str) -> Snapshots:
    """The snapshots of an empty table."""
    return _train(key_codec, value_codec, [], [], 0)


def review_now(table: TableWriter, force: bool, value_codec: str | None = None) -> bool:
    """Review a table that has one epoch, whatever its credit. A new `value_codec` forces."""
    if value_codec not in (None, table.view.schema.fields["value_codec"]):
        table.change_schema(value_codec=value_codec)
        force = True
    if not force and table.view.totals.entries < MIN_ENTRIES:
        return False
    lifecycle.end_survey(table)
    sample = Sample(_codes_values(table))
    survey(table, sample)
    return review(table, sample, table.view.totals.entries, force)
