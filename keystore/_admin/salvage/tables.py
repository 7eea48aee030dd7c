"""Working out which tables a damaged store had, and finding the rest of their records."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from keystore._admin.salvage import recognise
from keystore._admin.salvage.finds import Finds
from keystore._blocks.run import Run
from keystore._errors import CorruptionError
from keystore._support.seal import seal
from keystore._tables import layout, parity, schema, snapshots
from keystore._tables.view import schema_of

_MALFORMED = ValueError, TypeError, LookupError, OverflowError, struct.error, CorruptionError


@dataclass
class FoundTable:
    name: str
    fields: dict[str, Any]  # of its schema
    body: bytes | None = None  # of its record, if that is the newest commit's
    logs: dict[int, tuple[int, int]] = field(default_factory=dict)  # by run: start and end

    @property
    def runs(self) -> list[int]:
        return [epoch["run"] for epoch in self.fields["epochs"]]


def find(finds: Finds) -> list[FoundTable]:
    """The tables in order. Afterwards the scratch store has all that could be found of them."""
    for number, data in finds.unknown_values():
        if finds.keep_parity(data):
            finds.claim(number)
        elif page := recognise.page_in(data, ()):
            finds.keep_page(page, finds.knows_stale_pages)
            finds.claim(number)
    tables = {table.name: table for table in _parsed(finds.stale_tables())}
    for table in tables.values():
        table.body = None
    _add_from_parity(finds, tables)
    records = finds.scratch.between(layout.TABLES, layout.SNAPSHOTS)
    tables |= {table.name: table for table in _parsed(records)}
    found = sorted(tables.values(), key=lambda table: layout.table_key(table.name))
    _claim_unknown_values(finds, found)
    for table in found:
        for epoch in table.fields["epochs"]:
            _mend_snapshots(finds, epoch)
    return found


def may_lack_some(finds: Finds, tables: list[FoundTable]) -> bool:
    """Whether there may have been other tables: their records are lost, or a run has no owner."""
    if not finds.is_newest or finds.has_gap(layout.TABLES, layout.SNAPSHOTS):
        return True
    owned = {run for table in tables for run in (*table.runs, table.fields["survey_run"])}
    key = layout.RUNS
    while (found := finds.scratch.cursor.at_or_after(key)) and found[0].startswith(layout.RUNS):
        if (run := recognise.run_of(found[0])) not in owned:
            return True
        key = Run(run, "").end
    return False


def _parsed(records: Iterator[tuple[bytes, bytes]]) -> Iterator[FoundTable]:
    for key, record in records:
        with suppress(*_MALFORMED):
            body = record[4:]
            table = FoundTable(layout.table_name(key), schema.unpack(schema_of(body)), body)
            table.logs = dict(zip(table.runs, recognise.log_offsets(body), strict=False))
            yield table


def _add_from_parity(finds: Finds, tables: dict[str, FoundTable]) -> None:
    """Parity records name the epochs that began after the latest record found of their table."""
    for key, record in finds.scratch.between(layout.SNAPSHOTS, layout.HEAPS):
        if key != layout.parity_key(recognise.run_of(key)):
            continue
        with suppress(*_MALFORMED):
            kept = parity.read(record, "")
            fields, table_key = (
                schema.unpack(schema.pack(kept.fields)),
                layout.table_key(kept.table),
            )
            if not finds.has_gap(table_key, table_key + b"\0"):
                continue
            table = tables.setdefault(kept.table, FoundTable(kept.table, fields))
            if kept.run > table.runs[0]:
                # Values from before the table gained or lost its ttl would be misread.
                was, now = ((it["id"], "ttl" in it) for it in (table.fields, fields))
                earlier = table.fields["epochs"][:1] if was == now else []
                table.fields = fields | {"epochs": fields["epochs"] + earlier}


def _claim_unknown_values(finds: Finds, tables: list[FoundTable]) -> None:
    """Identify the LMDB values that were found without a key, by trying the keys of the gaps."""
    heaps, runs, logs = [], [], {}
    digests: dict[str, list[bytes]] = {}  # of the missing snapshots, with their records' keys
    for table in tables:
        if finds.has_gap(prefix := layout.heap_prefix(table.fields["id"]), prefix + b"\xff" * 9):
            heaps.append(table.fields["id"])
        for epoch in table.fields["epochs"]:
            run = Run(epoch["run"], "")
            if finds.has_gap(run.tag, run.end):
                runs.append(run.number)
            if finds.has_gap(prefix := layout.log_prefix(run.number), prefix + b"\xff" * 9):
                logs[run.number] = table.logs.get(run.number, (0, 0))
            for kind, key in zip(("key", "value"), snapshots.record_keys(epoch), strict=False):
                if not recognise.is_sound(key, finds.scratch.cursor.get(key) or b""):
                    digests.setdefault(epoch[f"{kind}_snapshot"], []).append(key)
    for _, data in finds.unknown_values():
        in_logs = (recognise.log_record_in(data, run, *offsets) for run, offsets in logs.items())
        if record := recognise.heap_record_in(data, heaps) or next(filter(None, in_logs), None):
            if finds.has_gap(record[0], record[0] + b"\0"):
                finds.keep(*record)
        elif page := recognise.page_in(data, runs):
            finds.keep_page(page, finds.knows_stale_pages)
        elif digests and (model := recognise.snapshot_in(data, digests, finds.remains.page_size)):
            for key in digests.pop(model[0]):
                finds.keep(key, seal(key, model[1]))


def _mend_snapshots(finds: Finds, epoch: dict[str, Any]) -> None:
    """Restore an epoch's damaged snapshots from parity, or by correcting one flipped bit."""
    cursor, keys = finds.scratch.cursor, snapshots.record_keys(epoch)
    found = [cursor.get(key) for key in keys]
    if all(recognise.is_sound(key, record or b"") for key, record in zip(keys, found, strict=True)):
        return
    mended = None
    with suppress(CorruptionError):
        mended = parity.read(cursor.get(layout.parity_key(epoch["run"])) or b"", "").mend(found)
    for key, record in zip(keys, mended or found, strict=False):
        if record and (restored := recognise.with_bit_restored(key, record)):
            finds.keep(key, restored[1])
