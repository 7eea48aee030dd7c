"""A bounded, repeatable sample of a table's entries."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

MAX_ENTRIES = 250_000
MAX_BYTES = 32_000_000
MIN_ENTRIES = 10  # kept however large they are

# Reading stops here, unless the user asks for all of the input.
MAX_ROWS_READ = 2_000_000
MAX_BYTES_READ = 500_000_000


@dataclass(frozen=True)
class Sample:
    entries: dict[bytes, bytes]  # in the order of the input
    rows_read: int
    read_all: bool
    thinned: bool


def take_sample(pairs: Iterable[tuple[bytes, bytes]], *, read_all: bool) -> Sample:
    """Keep the keys whose hash is below a threshold, which falls whenever the sample is full.

    So the sample is even across what was read, and a repeated key has its last value.
    """
    entries: dict[bytes, bytes] = {}
    threshold = everything = 2**32
    rows = bytes_read = bytes_kept = 0
    for key, value in pairs:
        if not read_all and (rows == MAX_ROWS_READ or bytes_read >= MAX_BYTES_READ):
            return Sample(entries, rows, read_all=False, thinned=threshold < everything)
        rows += 1
        bytes_read += len(key) + len(value)
        if _hash(key) >= threshold:
            continue
        replaced = entries.get(key)
        bytes_kept += len(value) + (len(key) if replaced is None else -len(replaced))
        entries[key] = value
        if len(entries) > MAX_ENTRIES or (bytes_kept > MAX_BYTES and len(entries) > MIN_ENTRIES):
            threshold = sorted(map(_hash, entries))[len(entries) // 2]
            entries = {key: value for key, value in entries.items() if _hash(key) < threshold}
            bytes_kept = sum(map(len, entries)) + sum(map(len, entries.values()))
    return Sample(entries, rows, read_all=True, thinned=threshold < everything)


def _hash(key: bytes) -> int:
    # A CRC is linear, so alone it would pick a regular pattern out of sequential keys.
    return zlib.crc32(key) * 0x9E3779B1 & 0xFFFFFFFF
