"""Work on a whole table: giving it a `ttl` or taking that away, and checking its index."""

from __future__ import annotations

from collections.abc import Iterator

from keystore._errors import CorruptionError
from keystore._expiry.table import (
    DEADLINE_SIZE,
    ExpiringTable,
    deadline_of,
    index_entry,
    with_deadline,
)
from keystore._storage.cursor import Cursor
from keystore._tables import layout, snapshots
from keystore._tables.view import TableView
from keystore._tables.writer import TableWriter
from keystore._txn.state import TransactionState
from keystore._types.options import VALUE_TYPES

_BATCH = 1 << 20  # bytes of entries that are in memory at once


def set_ttl(state: TransactionState, table: TableWriter, ttl: float | str | None) -> None:
    """`ttl` is as a table records it. Values are rewritten only to gain or lose their deadlines."""
    view, cursor = table.view, state.storage.cursor
    if (view.schema.ttl is None) == (ttl is None):
        if ttl != view.schema.fields.get("ttl"):
            with state.changing():
                table.change_schema(ttl=ttl)
                snapshots.renew_parity(state.storage, view.schema.name, view.schema.fields)
        return
    clock, entries = ExpiringTable(state, view), _raw_entries(cursor, view)
    if ttl is None:
        live = clock.deadline_after(0)
        entries = ((k, v[:-DEADLINE_SIZE]) for k, v in entries if deadline_of(v) >= live)
    else:
        deadline = clock.deadline_after(float(ttl))
        entries = ((key, with_deadline(value, deadline)) for key, value in entries)
    with state.staging(table) as staged:
        staged.read(entries, None, None)
        with state.changing():
            state.clear(table)
            table.change_schema(ttl=ttl)
            state.apply(table, staged)
            rebuild_index(state, table)


def rebuild_index(state: TransactionState, table: TableWriter) -> None:
    """Make the index of deadlines anew from a table's entries, none of which may be buffered."""
    with state.changing():
        state.drop_index(table.view.schema.name)
        if table.view.schema.ttl is not None:
            entries = _raw_entries(state.storage.cursor, table.view)
            indexed = (index_entry(key, deadline_of(value)) for key, value in entries)
            ExpiringTable(state, table.view).change_index(filter(None, indexed))


def verify(state: TransactionState, name: str) -> None:
    """Check a table's values, and that its index holds exactly their deadlines.

    The two are in different orders, so they are compared by the sums of their entries' hashes.
    """
    cursor, difference = state.storage.cursor, 0
    view, index = state.find(name), state.find(layout.DEADLINES + name)
    if view is not None and view.schema.ttl is not None:
        values = VALUE_TYPES[view.schema.fields["values"]]
        for key, value in _raw_entries(cursor, view):
            if entry := index_entry(key, deadline_of(value)):
                difference += hash(entry)
            values.unpack(value[:-DEADLINE_SIZE])
    if index is not None:
        difference -= sum(map(hash, _raw_entries(cursor, index)))
    if difference:
        where = layout.describe_table(layout.DEADLINES + name)
        raise CorruptionError(f"{where} does not agree with the table's entries")


def _raw_entries(cursor: Cursor, view: TableView) -> Iterator[tuple[bytes, bytes]]:
    for part in view.epochs:
        for entries in part.batches(cursor, _BATCH):
            raw = entries.decoded(part.epoch.kernel)
            for i in range(len(entries)):
                yield raw.key(i), part.epoch.raw_value(cursor, *entries.value(i))
