"""An epoch's pair of snapshots, in the store and in memory."""

from __future__ import annotations

import weakref
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

from keystore._errors import CorruptionError
from keystore._storage.cursor import Cursor
from keystore._storage.transaction import StorageTransaction
from keystore._support.seal import seal, unseal
from keystore._tables import layout
from keystore.codec import KeyCodec
from keystore.codec._values import snapshot
from keystore.codec._values.snapshot import ValueSnapshot


@dataclass(frozen=True)
class Snapshots:
    keys: KeyCodec
    values: ValueSnapshot | None

    def stored(self) -> list[bytes]:
        return [part.to_bytes() for part in (self.keys, self.values) if part is not None]

    @property
    def size(self) -> int:
        return sum(map(len, self.stored()))


# By content: a transaction that rolls back leaves its epoch's number to another.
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
    return _loaded.get(digests) or _loaded.setdefault(digests, read(cursor, epoch, where))


def read(cursor: Cursor, epoch: dict[str, Any], where: str) -> Snapshots:
    """Like `load`, but always from the store."""

    def fetch(key: bytes, digest: str, what: str) -> bytes:
        data = unseal(key, cursor.get(key), f"{where}: the {what} snapshot")
        if _digest(data) != digest:
            raise CorruptionError(f"{where}: the {what} snapshot is another epoch's")
        return data

    for_keys, for_values = layout.snapshot_keys(epoch["run"])
    keys = KeyCodec.from_bytes(fetch(for_keys, epoch["key_snapshot"], "key"))
    if epoch["value_snapshot"] is None:
        return Snapshots(keys, None)
    return Snapshots(keys, snapshot.load(fetch(for_values, epoch["value_snapshot"], "value")))


def erase(storage: StorageTransaction, run: int) -> None:
    for key in layout.snapshot_keys(run):
        storage.delete(key)
