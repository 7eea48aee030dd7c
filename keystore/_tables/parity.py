"""An epoch's parity record, which keeps one damaged block of the file from costing a whole table.

No entry can be read without the table's schema and the epoch's snapshots. So the record has a copy
of the schema, and the XOR of the snapshots' records in pieces of 4 KiB. That restores any one
stretch of 4 KiB of them, at a small part of the cost of a second copy. After its seal it has:

    magic       `KSPA`
    sizes       4 bytes each: of the JSON, and of the records of the key and value snapshots
    JSON        the table's name, and its schema with this epoch alone
    parity      4,096 bytes, or as many as the snapshots' records have
    padding     zeros, so that LMDB gives the record a page of its own, where a scan can find it
"""

from __future__ import annotations

import json
import struct
from itertools import accumulate
from typing import Any, NamedTuple

from keystore._errors import CorruptionError
from keystore._support.seal import crc32c, seal
from keystore._tables import layout

MAGIC = b"KSPA"
HEAD = struct.Struct("<4x4sIII")  # of the record, with its seal

_BLOCK = 4096
_PAGE_HEADER = 16  # LMDB's, before a record that has pages of its own
_LEAST_SIZE = _BLOCK // 2


class Parity(NamedTuple):
    table: str
    fields: dict[str, Any]  # of the schema
    sizes: tuple[int, ...]  # of the snapshots' records
    xor: bytes

    @property
    def run(self) -> int:
        run: int = self.fields["epochs"][0]["run"]
        return run

    def record(self) -> bytes:
        text = json.dumps([self.table, self.fields], separators=(",", ":")).encode()
        head = HEAD.pack(MAGIC, len(text), *(*self.sizes, 0)[:2])[4:]
        return seal(layout.parity_key(self.run), (head + text + self.xor).ljust(_LEAST_SIZE, b"\0"))

    def mend(self, found: list[bytes | None]) -> list[bytes] | None:
        """The snapshots' records, from what was found of each. None if too much is damaged."""
        keys = layout.snapshot_keys(self.run)
        pairs = zip(found, self.sizes, strict=True)
        joined = b"".join((record or b"")[:size].ljust(size, b"\0") for record, size in pairs)
        errors = (_xor(joined) ^ _xor(self.xor)).to_bytes(_BLOCK, "little")
        starts = [0, *accumulate(self.sizes)]
        # The XOR says which bits are wrong, but not in which block of the file. So try each.
        for start, size in zip(starts, self.sizes, strict=False):
            for at in (start, *range(start + _BLOCK - _PAGE_HEADER, start + size, _BLOCK)):
                block, turn = joined[at : at + _BLOCK], at % _BLOCK
                wrong = (errors[turn:] + errors[:turn])[: len(block)]
                right = (_xor(block) ^ _xor(wrong)).to_bytes(len(block), "little")
                tried = joined[:at] + right + joined[at + _BLOCK :]
                records = [tried[a : a + n] for a, n in zip(starts, self.sizes, strict=False)]
                if all(map(is_sealed, keys, records)):
                    return records
        return None


def of_epoch(
    table: str, schema: dict[str, Any], epoch: dict[str, Any], records: list[bytes]
) -> Parity:
    """`records` are those of the epoch's snapshots."""
    fields = schema | {"epochs": [epoch], "watermark": "", "survey_run": None, "surveyed": ""}
    joined = b"".join(records)
    xor = _xor(joined).to_bytes(min(len(joined), _BLOCK), "little")
    return Parity(table, fields, tuple(map(len, records)), xor)


def size_of(start: bytes) -> int | None:
    """The size of the parity record that starts with these bytes, or None if none does."""
    if len(start) < HEAD.size or start[4:8] != MAGIC:
        return None
    _, text, keys, values = HEAD.unpack_from(start)
    return int(max(HEAD.size + text + min(keys + values, _BLOCK), 4 + _LEAST_SIZE))


def read(record: bytes, what: str) -> Parity:
    try:
        _, text, *sizes = HEAD.unpack_from(record)
        table, fields = json.loads(record[HEAD.size : HEAD.size + text])
        xor = record[HEAD.size + text :][: min(sum(sizes), _BLOCK)]
        parity = Parity(table, fields, tuple(filter(None, sizes)), xor)
        has_values = fields["epochs"][0]["value_snapshot"] is not None
        if type(table) is str and len(parity.sizes) == 1 + has_values and parity.record() == record:
            return parity
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, struct.error):
        pass
    raise CorruptionError(f"{what} fails its checksum")


def is_sealed(key: bytes, record: bytes) -> bool:
    return crc32c(key, record[4:]).to_bytes(4, "little") == record[:4]


def _xor(data: bytes) -> int:
    total = 0
    for at in range(0, len(data), _BLOCK):
        total ^= int.from_bytes(data[at : at + _BLOCK], "little")
    return total
