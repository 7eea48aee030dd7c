"""Sample the keys that a table holds, in bounded steps.

A fair sample takes a walk over all pages. A walk too long for one
commit keeps its place and its picks in the store, where any process's next write goes on with it.
Sampling what is stored, and not what passes by, also forgets what was deleted.
"""

from __future__ import annotations

import random

from keystore._blocks.entries import INLINE, Entries
from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._storage.cursor import Cursor
from keystore._tables import catalog, lifecycle
from keystore._tables.writer import TableWriter
from keystore._upkeep.sample import VALUE_BYTES, VALUE_PREFIX, Sample
from keystore.codec._keys.key_codec import TRAINED_PREFIX

UNBOUNDED = 1 << 62

_MAX_VALUES_READ = 16 << 20


def survey(table: TableWriter, sample: Sample, pages: int = UNBOUNDED) -> bool:
    """Walk up to `pages` pages. At the table's end, add its share to `sample` and return True.

    The table has one epoch.
    """
    totals, cursor, run = table.view.totals, table.storage.cursor, table.view.new.epoch.run
    rate = sample.keys.admit(totals.key_bytes + totals.entries)
    start = table.view.schema.surveyed or run.tag
    picked, place = _walk(cursor, run, start, pages, rate, sample)
    kept = table.view.schema.survey_run
    if place is not None and kept is None:
        kept = Run(catalog.new_number(table.storage), run.where)
        RunWriter(table.storage, kept).create()
        table.change_schema(survey_run=kept.number)
    if kept is not None:
        RunWriter(table.storage, kept).apply(picked)
        if place is not None:
            table.change_schema(surveyed=place)
            return False
        picked, _ = _walk(cursor, kept, kept.tag, UNBOUNDED, 1.0, sample)
        lifecycle.end_survey(table)

    picked = _with_waiting(table, picked, rate, sample)
    raw = picked.decoded(table.view.new.epoch.kernel)
    keys = [raw.key(i) for i in range(len(raw))]
    sample.keys.items += [key[:TRAINED_PREFIX] for key in keys]
    if sample.values is not None:
        size = min(totals.value_bytes, totals.entries * VALUE_PREFIX)
        wanted = round(sample.values.admit(size) * totals.entries)
        chosen = random.Random(0).sample(range(len(keys)), min(wanted, len(keys)))
        sample.values.items += _values(table, [picked.key(i) for i in chosen])
    return True


def _walk(
    cursor: Cursor, run: Run, name: bytes, pages: int, rate: float, sample: Sample
) -> tuple[Entries, bytes | None]:
    """Pick codes from the pages after `name`. Also return the last page seen, unless all are."""
    picked, entries = Entries(), Entries()
    for _ in range(pages):
        page = run.following(cursor, name)
        if page is None:
            break
        name = page.name
        entries.clear()
        for i in page.unpack(entries).pick(rate, sample.seed()):
            picked.add(entries.key(i), b"", INLINE)
    return picked, None if name == run.last else name


def _with_waiting(table: TableWriter, picked: Entries, rate: float, sample: Sample) -> Entries:
    """Pick anew among the codes that wait in the log, which also drops the deleted ones."""
    waiting = table.view.new.log.between(table.storage.cursor, b"", None)
    added = Entries()
    for i in waiting.pick(rate, sample.seed()):
        added.add(waiting.key(i), b"", INLINE)
    for changes in (waiting.as_deletions(), added):
        picked.merge(0, changes, 0, len(changes), None)
    return picked


def _values(table: TableWriter, codes: list[bytes]) -> list[bytes]:
    values: list[bytes] = []
    read = kept = 0
    for code in codes:
        if read > _MAX_VALUES_READ or kept > VALUE_BYTES:
            break
        value = table.view.new.raw_value(table.storage.cursor, code) or b""  # if it has gone
        values.append(value[:VALUE_PREFIX])
        read += len(value)
        kept += len(values[-1])
    return values
