"""Telling what a record is from its own bytes, when LMDB's tree can no longer say.

Every record's seal covers its key. So a record without a key is recognised by guessing the few keys
that it could have, and a wrong guess passes once in 2**32.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache
from hashlib import blake2b
from typing import NamedTuple

from keystore._blocks.entries import Entries
from keystore._blocks.page import PageView, named
from keystore._blocks.run import MAX_BOUND, TAG_SIZE, Run
from keystore._errors import CorruptionError
from keystore._log.stream import BODY
from keystore._support.seal import crc32c
from keystore._tables import damage, layout
from keystore._tables.parity import is_sealed
from keystore._tables.view import schema_of

_POLYNOMIAL = 0x82F63B78  # of CRC-32C, with its bits reversed
_FORMAT_2, _FORMAT_3 = b"\x40", b"\x41"  # a page's markers
_BLOCK = 4096
_EPOCHS_AT = 121  # in the body of a table's record


class LoosePage(NamedTuple):
    """A page that was not reached by the tree of the newest commit."""

    run: int
    stamp: int  # higher in later versions of a page, and 0 before format 3
    name: bytes  # one that its record is sealed for, if not its own
    record: bytes


def run_of(key: bytes) -> int:
    """Of a page, a snapshot, a log's record or a parity record."""
    number = int.from_bytes(key[1:TAG_SIZE], "big")
    return number // 2 if key.startswith(layout.RUNS) else number


def is_log_key(key: bytes) -> bool:
    return len(key) == 14 and key.startswith(layout.log_prefix(run_of(key)))


def log_key(run: int, index: int) -> bytes:
    return layout.log_prefix(run) + (2**64 - 1 - index).to_bytes(8, "big")


def is_page_name(key: bytes) -> bool:
    return key.startswith(layout.RUNS) and (len(key) > TAG_SIZE or bool(key[-1] & 1))


def log_offsets(body: bytes) -> list[tuple[int, int]]:
    """Where the logs of both epochs start and end, from a table's record."""
    return [(numbers[1], numbers[7]) for numbers in _epoch_numbers(body)]


def progress_of(body: bytes) -> tuple[int, ...]:
    """A value by which the versions of a table's record sort from the oldest to the newest."""
    try:
        epochs = json.loads(schema_of(body))["epochs"]
        new, old = (numbers[0] + numbers[8] for numbers in _epoch_numbers(body))
        return int(epochs[0]["run"]), new, -len(epochs), old
    except (ValueError, TypeError, LookupError, OverflowError):
        return ()


def _epoch_numbers(body: bytes) -> list[tuple[int, ...]]:
    """Of both epochs: the count of rewrites, and the log's three places. Format 1 has none."""
    numbers = body[_EPOCHS_AT : len(body) - len(schema_of(body))].ljust(160, b"\0")
    return [struct.unpack_from("<10Q", numbers, at) for at in (0, 80)]


def is_sound(key: bytes, record: bytes) -> bool:
    """A page counts if its directory is sound, and a record of the heap if its head is."""
    if is_page_name(key):
        try:
            return PageView(key, record, "").name == key
        except CorruptionError:
            return False
    if key.startswith(layout.HEAPS) and len(key) == 13:
        if key[5] < 0x40:  # a value of format 1, which only its reference can check
            return True
        if key[5] >= 0x80:
            return is_sealed(key, record[: 6 + 10 * int.from_bytes(record[4:6], "little")])
    return is_sealed(key, record)


def with_bit_restored(key: bytes, record: bytes) -> tuple[bytes, bytes] | None:
    """A sealed record in which one bit has flipped, as it was. The checksum says which bit."""
    checksum = crc32c(key, record[4:])
    syndrome = checksum ^ int.from_bytes(record[:4], "little")
    covered, effect = bytearray(key + record[4:]), _POLYNOMIAL
    if syndrome & (syndrome - 1):  # or else the bit is one of the seal's
        for from_end in range(8 * len(covered)):
            if effect == syndrome:
                covered[~(from_end // 8)] ^= 0x80 >> from_end % 8
                checksum ^= syndrome
                break
            effect = effect >> 1 ^ _POLYNOMIAL * (effect & 1)
        else:
            return None
    return bytes(covered[: len(key)]), checksum.to_bytes(4, "little") + covered[len(key) :]


def with_name(name: bytes, record: bytes) -> LoosePage:
    stamp = int.from_bytes(record[10:14], "little") if record[5:6] == _FORMAT_3 else 0
    return LoosePage(run_of(name), stamp, name, record)


def page_in(data: bytes, runs: Iterable[int]) -> LoosePage | None:
    """The page that `data` starts with. One of format 2 must belong to one of `runs`."""
    with suppress(IndexError, struct.error):
        if (found := _unnamed_page(data)) is None:
            return None
        directory, draft = found
        if data[5:6] == _FORMAT_3:
            name = Run(int.from_bytes(data[6:10], "little") % 2**31, "").last
            return with_name(name, named(name, draft))
        nameless = Run(0, "")
        entries = damage.read_page(
            nameless, nameless.last, named(nameless.last, draft), b""
        ).entries
        for name in _likely_names(entries, runs):
            if crc32c(directory, name).to_bytes(4, "little") == data[:4]:
                return with_name(name, named(name, draft))
    return None


def _unnamed_page(data: bytes) -> tuple[bytes, bytes] | None:
    """A page's directory, and the page as a draft. Its blocks' seals do not depend on its name."""
    blocks, at, prefix = data[4], 14 if data[5:6] == _FORMAT_3 else 6, 0
    if not blocks or data[5:6] not in (_FORMAT_2, _FORMAT_3):
        return None
    for shift in (0, 7, 14):
        prefix, at = prefix | (data[at] & 127) << shift, at + 1
        if data[at - 1] < 128:
            break
    at += prefix + 6 * blocks
    last_block, _, firsts = struct.unpack_from("<3H", data, at - 6)
    directory, start = data[4 : at + firsts], at + firsts + last_block
    seeded, seal = (
        directory + bytes([blocks - 1]),
        int.from_bytes(data[start : start + 4], "little"),
    )
    # The record's size is lost with its key. It ends with 8 zeros, within the file's last page.
    end = max(start + 4, len(data) - _BLOCK - 8) - 1
    while (end := data.find(bytes(8), end + 1)) >= 0:
        if crc32c(seeded, data[start + 4 : end + 8]) == seal:
            return directory, crc32c(b"", directory).to_bytes(4, "little") + data[4 : end + 8]
    return None


def _likely_names(entries: Entries, runs: Iterable[int]) -> Iterator[bytes]:
    """A page's bound starts as its last code does, and then has one greater byte.

    That no longer holds if the entries at its end have been deleted since.
    """
    last = entries.key(len(entries) - 1)[: MAX_BOUND - 1] if entries else b""
    for run in (Run(number, "") for number in runs):
        yield run.last
        for size in range(len(last) + 1):
            stem, least = run.tag + last[:size], last[size] + 1 if size < len(last) else 0
            yield from (stem + bytes([byte]) for byte in range(least, 256))


def heap_record_in(data: bytes, tables: Iterable[int]) -> tuple[bytes, bytes] | None:
    """The key and the record of one of these tables' heaps that `data` starts with."""
    head = data[: 6 + 10 * int.from_bytes(data[4:6], "little")]
    if not 16 <= len(head) < len(data) or head[13] < 0x80:
        return None
    for table in tables:
        if is_sealed(key := layout.heap_prefix(table) + head[13:5:-1], head):
            size = sum(size for _, size in struct.iter_unpack("<QH", head[6:]))
            return key, data[: len(head) + size]
    return None


def log_record_in(data: bytes, run: int, start: int, end: int) -> tuple[bytes, bytes] | None:
    """The key and the record of a log that `data` starts with, which was near these offsets."""
    if is_sealed(last := log_key(run, end // BODY), data[: 4 + end % BODY]):
        return last, data[: 4 + end % BODY]
    record = data[: 4 + BODY]
    difference = crc32c(log_key(run, 0), record[4:]) ^ int.from_bytes(record[:4], "little")
    index = _indexes(start // BODY, min(end, start + (1 << 27)) // BODY + 2048).get(difference)
    return None if index is None else (log_key(run, index), record)


@lru_cache(maxsize=64)
def _indexes(start: int, stop: int) -> dict[int, int]:
    """The indexes of a log's records, each under the bits that it flips in a full record's seal.

    A CRC is linear, so those bits do not depend on the record's contents.
    """
    body = bytes(BODY)
    first = crc32c(log_key(0, 0), body)
    return {first ^ crc32c(log_key(0, index), body): index for index in range(start, stop)}


def snapshot_in(data: bytes, digests: Iterable[str], page_size: int) -> tuple[str, bytes] | None:
    """The digest and the bytes of one of these snapshots, if `data` starts with its record."""
    wanted, least = set(digests), max(len(data) - page_size, 4)
    so_far = blake2b(data[4:least], digest_size=16)
    for size in range(least + 1, len(data) + 1):
        so_far.update(data[size - 1 : size])
        if (digest := so_far.hexdigest()) in wanted:
            return digest, data[4:size]
    return None
