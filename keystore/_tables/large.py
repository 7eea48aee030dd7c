"""Large values. Each has a record of its own, and its block holds a reference:

    number (8 bytes), stored size, raw size, CRC-32C of the record's key and value (4 bytes each)

The checksum lies in the reference, so the record is the stored value and nothing more.
"""

import struct

from keystore._errors import CorruptionError
from keystore._storage.cursor import Cursor
from keystore._storage.records import Records
from keystore._support.seal import crc32c
from keystore._tables import layout

_REFERENCE = struct.Struct("<QIII")


class LargeValues:
    """Those of one table."""

    def __init__(self, table: int, where: str) -> None:
        self._prefix = layout.large_values_prefix(table)
        self._where = where

    def _key(self, reference: bytes) -> bytes:
        return self._prefix + reference[7::-1]  # big-endian, so that they sort by number

    def store(self, records: Records, number: int, stored: bytes, raw_size: int) -> bytes:
        key = self._prefix + number.to_bytes(8, "big")
        records.put(key, stored)
        return _REFERENCE.pack(number, len(stored), raw_size, crc32c(key, stored))

    def load(self, cursor: Cursor, reference: bytes) -> bytes:
        if len(reference) != _REFERENCE.size:
            raise CorruptionError(f"{self._where}: a large value's reference is malformed")
        number, size, _, checksum = _REFERENCE.unpack(reference)
        key = self._key(reference)
        stored = cursor.get(key)
        if stored is None:
            raise CorruptionError(f"{self._where}: large value {number} is missing")
        if len(stored) != size or crc32c(key, stored) != checksum:
            raise CorruptionError(f"{self._where}: large value {number} fails its checksum")
        return stored

    def delete(self, records: Records, reference: bytes) -> None:
        records.delete(self._key(reference))

    def erase(self, records: Records) -> None:
        records.delete_range(self._prefix, self._prefix + b"\xff" * 9)


def raw_size(reference: bytes) -> int:
    return int.from_bytes(reference[12:16], "little")
