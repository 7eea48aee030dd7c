"""An epoch's pair of snapshots, in the store and in memory."""

from __future__ import annotations

import weakref
from _blake2 import blake2b  # which is `hashlib`'s, without the time that loading OpenSSL takes
from collections.abc import Sequence
from typing import Any

from keystore._errors import CorruptionError
from keystore._storage.cursor import Cursor
from keystore._storage.transaction import StorageTransaction
from keystore._support.report import report_failure
from keystore._support.seal import seal, unseal
from keystore._tables import layout, parity
from keystore.codec import KeyCodec
from keystore.codec._values import snapshot
from keystore.codec._values.snapshot import ValueSnapshot


class Snapshots:
    def __init__(self, keys: KeyCodec, values: ValueSnapshot | None) -> None:
        self.keys, self.values = keys, values

    def stored(self) -> list[bytes]:
        return [part.to_bytes() for part in (self.keys, self.values) if part is not None]

    @property
    def size(self) -> int:
        return sum(map(len, self.stored()))


# Loaded snapshots are cached by their digests. An epoch's number would not do, since it is used
# again if the transaction that took it rolls back.
_loaded: weakref.WeakValueDictionary[tuple[str, str | None], Snapshots]
_loaded = weakref.WeakValueDictionary()


def _digest(data: bytes) -> str:
    return blake2b(data, digest_size=16).hexdigest()


def save(storage: StorageTransaction, snapshots: Snapshots, run: int) -> dict[str, str | None]:
    """Return their digests, as fields of the epoch."""
    stored = snapshots.stored()
    for key, data in zip(layout.snapshot_keys(run), stored, strict=False):
        storage.put(key, seal(key, data))
    digests = _digest(stored[0]), _digest(stored[1]) if stored[1:] else None
    _loaded[digests] = snapshots
    return {"key_snapshot": digests[0], "value_snapshot": digests[1]}


def load(cursor: Cursor, epoch: dict[str, Any], where: str) -> Snapshots:
    """`epoch` is its fields in the table's record."""
    digests = epoch["key_snapshot"], epoch["value_snapshot"]
    if not (found := _loaded.get(digests)):
        found = _loaded.setdefault(digests, parse(mended_records(cursor, epoch, where)))
    return found


def parse(records: list[bytes]) -> Snapshots:
    keys, *values = (record[4:] for record in records)
    return Snapshots(KeyCodec.from_bytes(keys), snapshot.load(values[0]) if values else None)


def record_keys(epoch: dict[str, Any]) -> tuple[bytes, ...]:
    return layout.snapshot_keys(epoch["run"])[: 1 + (epoch["value_snapshot"] is not None)]


def checked(found: Sequence[bytes | None], epoch: dict[str, Any], where: str) -> list[bytes]:
    """What was found under `record_keys`, if it is sound and belongs to the epoch."""
    for kind, key, record in zip(("key", "value"), record_keys(epoch), found, strict=False):
        what = f"{where}: the {kind} snapshot"
        if _digest(unseal(key, record, what)) != epoch[f"{kind}_snapshot"]:
            raise CorruptionError(f"{what} is another epoch's")
    return [record or b"" for record in found]


def mended_records(cursor: Cursor, epoch: dict[str, Any], where: str) -> list[bytes]:
    """The records of an epoch's snapshots. Parity makes up for one damaged block."""
    found = [cursor.get(key) for key in record_keys(epoch)]
    try:
        return checked(found, epoch, where)
    except CorruptionError as error:
        record = cursor.get(layout.parity_key(epoch["run"]))
        mended = record and parity.read(record, f"{error}, and its parity record").mend(found)
        if not mended:
            raise
        report_failure("a snapshot was read by its parity, and compact() stores it anew", error)
        return checked(mended, epoch, where)


def protect(storage: StorageTransaction, table: str, schema: dict[str, Any]) -> None:
    """Give each epoch of a table the parity record that it should have."""
    for epoch in schema["epochs"]:
        key = layout.parity_key(epoch["run"])
        try:
            records = mended_records(storage.cursor, epoch, layout.describe_table(table))
            record = parity.of_epoch(table, schema, epoch, records).record()
            if storage.cursor.get(key) != record:
                storage.put(key, record)
        except CorruptionError as error:
            report_failure(f"{storage.path}: a model is left without parity", error)


def renew_parity(storage: StorageTransaction, table: str, schema: dict[str, Any]) -> None:
    """After a table's options have changed: a parity record holds a copy of them."""
    if any(storage.cursor.get(layout.parity_key(epoch["run"])) for epoch in schema["epochs"]):
        protect(storage, table, schema)


def erase(storage: StorageTransaction, run: int) -> None:
    for key in (*layout.snapshot_keys(run), layout.parity_key(run)):
        storage.delete(key)
