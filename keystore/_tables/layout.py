"""The keys of a store's records other than pages, and a table's totals. See docs/format.md."""

from __future__ import annotations

from operator import add
from typing import NamedTuple

from keystore._errors import InvalidError

TABLES = b"\x01"
SNAPSHOTS = b"\x02"
HEAPS = b"\x03"
RUNS = b"\x10"

MAX_NAME = 255
DEADLINES = "\0deadlines\0"  # with a table's name behind it, the name of its index of deadlines


def table_key(name: str) -> bytes:
    if not isinstance(name, str):
        raise TypeError(f"a table's name must be str, not {type(name).__name__}")
    encoded = name.encode("utf-8", "surrogatepass")
    if len(encoded) > MAX_NAME + len(DEADLINES) * is_index(name):
        raise InvalidError(f"a table's name is over the limit of {MAX_NAME} bytes")
    return TABLES + encoded


def table_name(key: bytes) -> str:
    return key[len(TABLES) :].decode("utf-8", "surrogatepass")


def is_index(name: str) -> bool:
    return name.startswith(DEADLINES)


def describe_table(name: str) -> str:
    if is_index(name):
        return f"the index of deadlines of {describe_table(name[len(DEADLINES) :])}"
    return f"table {name!r}" if name else "the default table"


def snapshot_keys(run: int) -> tuple[bytes, bytes]:
    """Of an epoch's key snapshot and value snapshot."""
    stem = SNAPSHOTS + run.to_bytes(4, "big")
    return stem + b"k", stem + b"v"


def is_snapshot_key(key: bytes) -> bool:
    return key in snapshot_keys(int.from_bytes(key[1:5], "big"))


def parity_key(run: int) -> bytes:
    return SNAPSHOTS + run.to_bytes(4, "big") + b"p"


def log_prefix(run: int) -> bytes:
    """Of the records of an epoch's log, which lie between its two snapshots."""
    return SNAPSHOTS + run.to_bytes(4, "big") + b"l"


def heap_prefix(table: int) -> bytes:
    return HEAPS + table.to_bytes(4, "big")


class Totals(NamedTuple):
    entries: int = 0
    key_bytes: int = 0
    encoded_key_bytes: int = 0
    value_bytes: int = 0
    encoded_value_bytes: int = 0

    def plus(self, other: tuple[int, ...]) -> Totals:
        return Totals._make(map(add, self, other))
