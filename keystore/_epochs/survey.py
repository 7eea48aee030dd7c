"""Sample the keys that a table holds, in bounded steps.

LMDB cannot seek by rank, so a fair sample takes a walk over all blocks. A walk too long for one
commit keeps its place and its picks in the store, where any process's next write goes on with it.
Sampling what is stored, and not what passes by, also forgets what was deleted.
"""

from __future__ import annotations

import random

from keystore._blocks.block import unpack
from keystore._blocks.entries import INLINE, Entries
from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._storage.cursor import Cursor
from keystore._tables import catalog
from keystore._tables.lookup import Lookup
from keystore._tables.sample import VALUE_BYTES, VALUE_PREFIX, Sample
from keystore._tables.state import NEW, TableState
from keystore.codec._keys.key_codec import TRAINED_PREFIX

UNBOUNDED = 1 << 62

_MAX_VALUES_READ = 16 << 20


def survey(table: TableState, sample: Sample, blocks: int = UNBOUNDED) -> bool:
    """Walk up to `blocks` blocks. At the table's end, add its share to `sample` and return True.

    The table has one epoch.
    """
    totals, cursor, run = table.totals, table.records.cursor, table.loaded.runs[NEW]
    rate = sample.keys.admit(totals.key_bytes + totals.entries)
    start = table.setup.surveyed or run.tag
    picked, place = _walk(cursor, run, start, blocks, rate, sample)
    if place is not None and table.setup.survey_run is None:
        table.change_setup(survey_run=catalog.new_number(table.records))
        RunWriter(table.records, _survey_run(table)).create()
    if table.setup.survey_run is not None:
        kept = _survey_run(table)
        RunWriter(table.records, kept).apply(picked)
        if place is not None:
            table.change_setup(surveyed=place)
            return False
        picked, _ = _walk(cursor, kept, kept.tag, UNBOUNDED, 1.0, sample)
        table.end_survey()

    raw = picked.decoded(table.loaded.snapshots[NEW].keys._kernel)
    keys = [raw.key(i) for i in range(len(raw))]
    sample.keys.items += [key[:TRAINED_PREFIX] for key in keys]
    if sample.values is not None:
        size = min(totals.value_bytes, totals.entries * VALUE_PREFIX)
        wanted = round(sample.values.admit(size) * totals.entries)
        sample.values.items += _values(table, random.Random(0).sample(keys, min(wanted, len(keys))))
    return True


def _survey_run(table: TableState) -> Run:
    run = table.survey_run()
    assert run is not None
    return run


def _walk(
    cursor: Cursor, run: Run, name: bytes, blocks: int, rate: float, sample: Sample
) -> tuple[Entries, bytes | None]:
    """Pick codes from the blocks after `name`. Also return the last block seen, unless all are."""
    picked, entries = Entries(), Entries()
    for _ in range(blocks):
        record = run.following(cursor, name)
        if record is None:
            break
        name, block = record
        entries.clear()
        for i in unpack(block, entries).pick(rate, sample.seed()):
            picked.add(entries.key(i), b"", INLINE)
    return picked, None if name == run.last else name


def _values(table: TableState, keys: list[bytes]) -> list[bytes]:
    lookup = Lookup(table.records.cursor, table.loaded.raw_route)
    values: list[bytes] = []
    read = kept = 0
    for key in keys:
        if read > _MAX_VALUES_READ or kept > VALUE_BYTES:
            break
        value = lookup.get(key, b"")  # it may have gone since it was picked
        values.append(value[:VALUE_PREFIX])
        read += len(value)
        kept += len(values[-1])
    return values
