"""The life of a table and of its epochs: creating, ending and erasing them."""

from __future__ import annotations

from typing import Any

from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._storage.transaction import StorageTransaction
from keystore._tables import catalog, schema, snapshots
from keystore._tables.epoch_view import EpochView
from keystore._tables.schema import TableSchema
from keystore._tables.snapshots import Snapshots
from keystore._tables.view import TableView
from keystore._tables.writer import TableWriter


def create(
    storage: StorageTransaction, name: str, options: dict[str, Any], pair: Snapshots
) -> TableWriter:
    fields = {"id": catalog.new_number(storage), **options}
    return save_empty(storage, name, fields | {"epochs": [_new_epoch(storage, pair, 0)]})


def save_empty(storage: StorageTransaction, name: str, fields: dict[str, Any]) -> TableWriter:
    """Store the record of a table without entries. Its snapshots must be in the store."""
    view = TableView(TableSchema(storage.cursor, name, schema.pack(fields)), None)
    table = TableWriter(storage, view)
    table.dirty = True
    table.save()
    return table


def begin_epoch(table: TableWriter, pair: Snapshots, number: int) -> None:
    """Make the only epoch the old one, with all entries still in it."""
    assert table.view.old is None
    end_survey(table)
    epochs = [_new_epoch(table.storage, pair, number), table.view.new.epoch.fields]
    table.change_schema(epochs=epochs, watermark=b"")
    table.view.review_starts = table.view.moved_ahead = 0
    if not table.view.entries:
        end_old_epoch(table)


def end_old_epoch(table: TableWriter) -> None:
    _erase_epoch(table.storage, table.view.epochs[1])
    table.change_schema(epochs=[table.view.new.epoch.fields], watermark=b"")


def end_survey(table: TableWriter) -> None:
    """Erase the sample that a release of format 1 or 2 may have left half collected."""
    if run := table.view.schema.survey_run:
        RunWriter(table.storage, run).erase()
        table.change_schema(survey_run=None, surveyed=b"")


def clear(table: TableWriter, pair: Snapshots) -> None:
    """Delete all entries, and with them the snapshots, which hold fragments of them."""
    view = table.view
    _erase(table)
    epoch = _new_epoch(table.storage, pair, view.new.epoch.number + 1)
    table.change_schema(epochs=[epoch], watermark=b"")
    view.heap_size = view.changed = view.credit = view.key_baseline = view.value_baseline = 0
    view.reviewed_entries = view.review_starts = 0
    table.unpaid_keys = table.unpaid_bytes = 0


def drop(table: TableWriter) -> None:
    catalog.remove(table.storage, table.view)
    _erase(table)
    table.is_dropped = True


def _erase(table: TableWriter) -> None:
    end_survey(table)
    table.view.schema.heap.erase(table.storage)
    for part in table.view.epochs:
        _erase_epoch(table.storage, part)


def _erase_epoch(storage: StorageTransaction, part: EpochView) -> None:
    part.run_writer(storage).erase()
    part.epoch.log.stream.erase(storage)
    snapshots.erase(storage, part.epoch.run.number)


def _new_epoch(storage: StorageTransaction, pair: Snapshots, number: int) -> dict[str, Any]:
    """Store an epoch's snapshots and its empty run. Return its fields for the schema."""
    run = catalog.new_number(storage)
    RunWriter(storage, Run(run, "a new epoch")).create()
    return {"number": number, "run": run, **snapshots.save(storage, pair, run), "fewest_bits": True}
