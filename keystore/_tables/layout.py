"""The records of a store other than blocks: their keys and their bytes. See docs/format.md."""

from __future__ import annotations

import json
import struct
from dataclasses import asdict, dataclass, field
from operator import add, sub
from typing import Any, NamedTuple

from keystore._errors import InvalidError

TABLES = b"\x01"
SNAPSHOTS = b"\x02"
LARGE_VALUES = b"\x03"
RUNS = b"\x10"

MAX_NAME = 255

_COUNTERS = struct.Struct("<15Q")


def table_key(name: str) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a table's name must be str, not {type(name).__name__}")
    encoded = name.encode("utf-8", "surrogatepass")
    if len(encoded) > MAX_NAME:
        raise InvalidError(f"a table's name is over the limit of {MAX_NAME} bytes")
    return TABLES + encoded


def table_name(key: bytes) -> str:
    return key[len(TABLES) :].decode("utf-8", "surrogatepass")


def describe_table(name: str) -> str:
    return f"table {name!r}" if name else "the default table"


def snapshot_keys(run: int) -> tuple[bytes, bytes]:
    """Of an epoch's key snapshot and value snapshot."""
    stem = SNAPSHOTS + run.to_bytes(4, "big")
    return stem + b"k", stem + b"v"


def is_snapshot_key(key: bytes) -> bool:
    return key in snapshot_keys(int.from_bytes(key[1:5], "big"))


def large_values_prefix(table: int) -> bytes:
    return LARGE_VALUES + table.to_bytes(4, "big")


class Totals(NamedTuple):
    entries: int = 0
    key_bytes: int = 0
    encoded_key_bytes: int = 0
    value_bytes: int = 0
    encoded_value_bytes: int = 0

    def plus(self, other: tuple[int, ...], sign: int = 1) -> Totals:
        return Totals._make(map(add if sign > 0 else sub, self, other))


@dataclass(frozen=True)
class Epoch:
    number: int
    run: int
    key_snapshot: str  # a digest of the snapshot, by which loaded ones are cached
    value_snapshot: str | None


@dataclass(frozen=True)
class Setup:
    """The part of a table's record that seldom changes."""

    id: int
    keys: str
    values: str
    key_codec: str
    value_codec: str
    epochs: tuple[Epoch, ...]  # the newest first; two in mid-move
    watermark: bytes = b""
    survey_run: int | None = None  # holds the sample of a survey under way
    surveyed: bytes = b""  # the name of the last block that it has seen

    def pack(self) -> bytes:
        return json.dumps(asdict(self), separators=(",", ":"), default=bytes.hex).encode()

    @staticmethod
    def unpack(data: bytes) -> Setup:
        fields: dict[str, Any] = json.loads(data)
        fields["epochs"] = tuple(Epoch(**epoch) for epoch in fields["epochs"])
        for name in ("watermark", "surveyed"):
            fields[name] = bytes.fromhex(fields[name])
        return Setup(**fields)


@dataclass
class Counters:
    """The part of a table's record that each write changes."""

    next_large: int = 0
    changed: int = 0  # entries, since the last review
    credit: int = 0  # entries that may be re-encoded
    key_baseline: int = 0  # encoded bytes for 65,536 raw ones, as the last review expected
    value_baseline: int = 0
    totals: list[Totals] = field(default_factory=lambda: [Totals(), Totals()])  # as `epochs`

    def pack(self) -> bytes:
        own = self.next_large, self.changed, self.credit, self.key_baseline, self.value_baseline
        return _COUNTERS.pack(*own, *self.totals[0], *self.totals[1])

    @staticmethod
    def unpack(data: bytes) -> Counters:
        n = _COUNTERS.unpack_from(data)
        return Counters(n[0], n[1], n[2], n[3], n[4], [Totals._make(n[5:10]), Totals._make(n[10:])])


COUNTERS_SIZE = _COUNTERS.size
