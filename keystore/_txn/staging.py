"""Collect a write of any size in bounded memory, and hand it on in key order.

All of it is checked and sorted before the store changes. So a bad pair leaves a transaction as it
was, the first model sees a fair sample even of sorted input, and pages are written once, full.
What outgrows memory is sorted in pieces, which wait in a temporary file and are then merged.
"""

from __future__ import annotations

import struct
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

from keystore._blocks.entries import LARGE, Entries
from keystore._storage.scratch import Scratch
from keystore._storage.transaction import StorageTransaction
from keystore._txn.collect import MAX_IN_MEMORY, collect
from keystore._types.converter import Converter
from keystore._types.options import MAX_KEY
from keystore._upkeep.sample import VALUE_PREFIX, Sample
from keystore.codec._keys.key_codec import TRAINED_PREFIX

MEMORY = 128 << 20

_CHUNK = 128 << 10  # what merging reads of a piece at a time
_BATCH = 4 << 20  # what is handed on at a time
_HELD = struct.Struct("<qQ")  # where a long value waits: an offset, or ~index in memory; its size


class Staging:
    def __init__(self, storage: StorageTransaction, sample_values: bool) -> None:
        self._cursor = storage.cursor
        self.changes = self.puts = 0  # with repeated keys counted once in each piece
        self.size = self.key_bytes = 0  # of their keys and values, and of the keys alone
        self._scratch = Scratch(storage.path)
        self._entries = Entries()
        self._long_values: list[bytes] = []  # the first ones, which need no temporary file
        self._long_bytes = 0
        self._pieces: list[tuple[int, int]] = []
        self._sample_values = sample_values

    @cached_property
    def _sample(self) -> Sample:
        return Sample(self._sample_values)

    def read(
        self, pairs: Iterable[tuple[Any, Any]], keys: Converter | None, values: Converter | None
    ) -> None:
        """Take the pairs, once. Without converters they are bytes, and a value of None deletes."""
        source = self._cursor.attend(pairs)
        while True:
            more = collect(source, self._entries, MEMORY, keys, values, self._hold)
            self._entries.sort()
            puts, key_bytes, value_bytes = self._entries.sizes(MAX_KEY, MAX_IN_MEMORY)
            self.changes += len(self._entries)
            self.puts += puts
            self.key_bytes += key_bytes
            self.size += key_bytes + value_bytes
            if more or self._pieces:
                self._spill()
            if not more:
                return

    def _hold(self, value: bytes) -> bytes:
        self.size += len(value) - MAX_IN_MEMORY  # `read` counts the rest
        self._long_bytes += len(value)
        if self._long_bytes > MEMORY // 2:
            return _HELD.pack(self._scratch.write(value), len(value))
        self._long_values.append(value)
        return _HELD.pack(-len(self._long_values), len(value))

    def fetch(self, value: bytes, kind: int, limit: int = 1 << 62) -> bytes:
        if kind != LARGE:
            return value
        offset, size = _HELD.unpack(value)
        if offset < 0:
            return self._long_values[~int(offset)][:limit]
        return self._scratch.read(offset, min(size, limit))

    def sample(self) -> Sample:
        """A sample of what was read. To be asked for once."""
        self._offer(self._entries)
        return self._sample

    def _offer(self, entries: Entries) -> None:
        sample = self._sample
        _, key_bytes, value_bytes = entries.sizes(TRAINED_PREFIX, VALUE_PREFIX)
        picked = entries.pick(sample.keys.admit(key_bytes), sample.seed())
        sample.keys.items += [entries.key(i)[:TRAINED_PREFIX] for i in picked]
        if sample.values is not None:
            picked = entries.pick(sample.values.admit(value_bytes), sample.seed())
            sample.values.items += [self.fetch(*entries.value(i), VALUE_PREFIX) for i in picked]

    def _spill(self) -> None:
        self._offer(self._entries)
        start = self._scratch.size
        for low, high in _slices(self._entries, _CHUNK):
            self._scratch.add(Entries().extend(self._entries, low, high).dump())
        self._pieces.append((start, self._scratch.size))
        self._entries = Entries()

    def batches(self) -> Iterator[tuple[Entries, int, int]]:
        """Slices of entries that ascend through all keys. Of a repeated key, the last remains."""
        for entries in self._merge() if self._pieces else [self._entries]:
            for low, high in _slices(entries, _BATCH):
                yield entries, low, high

    def _merge(self) -> Iterator[Entries]:
        """Merge the sorted pieces, reading one chunk of each at a time.

        No piece has an unread key below its chunk's last. So all entries up to the least of those
        last keys are in memory, and can be handed on.
        """
        readers = [_PieceReader(self._scratch.items(*piece)) for piece in self._pieces]
        batch = Entries()
        while readers := [reader for reader in readers if reader.refill()]:
            end = min(reader.last_key for reader in readers) + b"\0"
            for reader in readers:
                reader.give(batch, end)
            if batch.memory >= _BATCH // 2:
                batch.sort()
                yield batch
                batch = Entries()
        batch.sort()
        yield batch

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, *exception: object) -> None:
        self._scratch.close()


class _PieceReader:
    def __init__(self, chunks: Iterator[tuple[bytes, bytes]]) -> None:
        self._chunks = chunks
        self._chunk = Entries()
        self._given = 0
        self.last_key = b""

    def refill(self) -> bool:
        if self._given == len(self._chunk):
            dumped = next(self._chunks, None)
            if dumped is None:
                return False
            self._chunk, self._given = Entries.load(*dumped), 0
            self.last_key = self._chunk.key(len(self._chunk) - 1)
        return True

    def give(self, batch: Entries, end: bytes) -> None:
        stop = self._chunk.bisect(end)
        batch.extend(self._chunk, self._given, stop)
        self._given = stop


def _slices(entries: Entries, memory: int) -> Iterator[tuple[int, int]]:
    low = 0
    while low < len(entries):
        high = entries.fill(low, memory)
        yield low, high
        low = high
