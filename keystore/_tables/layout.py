"""The records of a store other than pages: their keys, and a table's setup. See docs/format.md."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from operator import add
from typing import Any, NamedTuple

from keystore._errors import InvalidError

TABLES = b"\x01"
SNAPSHOTS = b"\x02"
LARGE_VALUES = b"\x03"

MAX_NAME = 255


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


def log_prefix(run: int) -> bytes:
    """Of the records of an epoch's log, which lie between its two snapshots."""
    return SNAPSHOTS + run.to_bytes(4, "big") + b"l"


def large_values_prefix(table: int) -> bytes:
    return LARGE_VALUES + table.to_bytes(4, "big")


class Totals(NamedTuple):
    entries: int = 0
    key_bytes: int = 0
    encoded_key_bytes: int = 0
    value_bytes: int = 0
    encoded_value_bytes: int = 0

    def plus(self, other: tuple[int, ...]) -> Totals:
        return Totals._make(map(add, self, other))


@dataclass(frozen=True)
class Epoch:
    number: int
    run: int
    key_snapshot: str  # a digest of the snapshot, by which loaded ones are cached
    value_snapshot: str | None
    fewest_bits: bool = False  # how its codes end; false in epochs that began in format 1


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
    surveyed: bytes = b""  # the name of the last page that it has seen

    def pack(self) -> bytes:
        return json.dumps(asdict(self), separators=(",", ":"), default=bytes.hex).encode()

    @staticmethod
    def unpack(data: bytes) -> Setup:
        fields: dict[str, Any] = json.loads(data)
        fields["epochs"] = tuple(Epoch(**epoch) for epoch in fields["epochs"])
        for name in ("watermark", "surveyed"):
            fields[name] = bytes.fromhex(fields[name])
        setup = Setup(**fields)
        runs = [epoch.run for epoch in setup.epochs]
        numbers = [setup.id, *runs, *(epoch.number for epoch in setup.epochs)]
        numbers += [] if setup.survey_run is None else [setup.survey_run]
        if not all(type(number) is int and 0 <= number < 1 << 32 for number in numbers):
            raise ValueError("a number is out of range")
        if not 1 <= len(set(runs)) == len(runs) <= 2:
            raise ValueError("a table has one epoch, or two different ones")
        return setup
