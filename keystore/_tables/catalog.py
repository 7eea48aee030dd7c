"""The tables' records: checking and loading one, listing them, and upgrading them from format 1."""

from __future__ import annotations

import struct

from keystore._errors import CorruptionError, Error
from keystore._storage import header
from keystore._storage.transaction import StorageTransaction
from keystore._support.seal import seal, unseal
from keystore._tables import layout
from keystore._tables.loaded import Loaded
from keystore._tables.version import upgraded


def read_body(storage: StorageTransaction, name: str, key: bytes) -> bytes | None:
    record = storage.cursor.at_or_after(key)
    if record is not None and record[0] == key:
        return unseal(key, record[1], f"the record of {layout.describe_table(name)}")
    # If damage changed the record's key, the record is one of its neighbours.
    for neighbour in (record, storage.cursor.before(key)):
        if neighbour is not None:
            unseal(*neighbour, f"the record next to that of {layout.describe_table(name)}")
    return None


def load(storage: StorageTransaction, name: str, packed: bytes, before: Loaded | None) -> Loaded:
    try:
        return Loaded(storage.cursor, name, packed, before)
    except Error:
        raise
    except (ValueError, TypeError, LookupError, OverflowError, struct.error) as error:
        table = layout.describe_table(name)
        raise CorruptionError(f"the record of {table} is malformed: {error!r}") from None


def names(storage: StorageTransaction) -> list[str]:
    """Of all tables, the default one first."""
    header.read(storage.cursor.get(header.KEY), storage.path)
    found, record = [], storage.cursor.after(header.KEY)
    # Up to the first snapshot, so that a damaged key neither ends the list nor drops out of it.
    while record is not None and not layout.is_snapshot_key(record[0]):
        unseal(*record, f"the record of table {record[0][1:]!r}")
        if not record[0].startswith(layout.TABLES):
            raise CorruptionError("the tables' snapshots are missing")
        found.append(layout.table_name(record[0]))
        record = storage.cursor.after(record[0])
    if record is not None and not found:
        raise CorruptionError("the tables' records are missing")
    return found


def upgrade(storage: StorageTransaction) -> int:
    """Make the store one of the present format, before writing to it. Return the next number.

    Pages and values can stay as they are. But a process of the release before may have the store
    open, and does not read the header again. It does read a table's record in each transaction, so
    all of those change now, to a form that it refuses.
    """
    version, next_number = header.read(storage.cursor.get(header.KEY), storage.path)
    if version < header.VERSION:
        for name in names(storage):
            key = layout.table_key(name)
            storage.put(key, seal(key, upgraded(read_body(storage, name, key) or b"")))
        storage.put(header.KEY, header.pack(next_number))
    return next_number


def new_number(storage: StorageTransaction) -> int:
    """A number for a table or a run. A new run sorts last, where adding records is cheapest."""
    number = upgrade(storage)
    storage.put(header.KEY, header.pack(number + 1))
    return number
