"""Which commit a replica or the server is at. See docs/format.md."""

from __future__ import annotations

import os
import struct
import zlib
from typing import NamedTuple

from keystore._errors import CorruptionError
from keystore._storage import header
from keystore._storage.transaction import StorageTransaction
from keystore._support.seal import seal, unseal

ROW = 100  # about the bytes that the server spends on a row, beyond its key and value

_BODY = struct.Struct("<8q")


class Position(NamedTuple):
    store: int  # random, so that it differs even for a later store of the same name
    number: int  # of commits so far
    token: int  # random, so that it tells two histories apart even at equal numbers
    history: int  # the size of all rows ever added to the history. The next row starts here.
    written: int  # the size of all rows ever added, those of the history included
    size: int  # of the records that there are now
    digest: int  # the sum of their checksums
    vacuumed: int  # what `garbage` was when the last vacuum began

    @property
    def garbage(self) -> int:
        return self.written - self.size

    def save(self, storage: StorageTransaction) -> None:
        storage.put(header.POSITION_KEY, seal(header.POSITION_KEY, _BODY.pack(*self)))


def position_of(storage: StorageTransaction) -> Position:
    what = f"{storage.path}: the replica's position"
    body = unseal(header.POSITION_KEY, storage.cursor.get(header.POSITION_KEY), what)
    if len(body) != _BODY.size:
        raise CorruptionError(f"{what} is malformed")
    return Position._make(_BODY.unpack(body))


def new_token() -> int:
    """Never 0, and not from `random`, whose state forked workers share."""
    return int.from_bytes(os.urandom(8), "little") >> 1 or 1


def checksum(key: bytes, value: bytes | None) -> int:
    return 0 if value is None else zlib.crc32(value, zlib.crc32(key))


def size_of(key: bytes, value: bytes | None) -> int:
    return 0 if value is None else ROW + len(key) + len(value)
