"""Take the engines through one size: load, read, read cold, write, and re-encode."""

import random
import shutil
from contextlib import closing
from functools import cached_property
from itertools import islice, pairwise
from pathlib import Path

from bench import process, sets
from bench.engines import SEEK_ITEMS, Engine, Keystore, Lmdb, LmdbReadingAhead, LmdbSorting
from bench.process import Memory
from bench.scale import jobs
from bench.timing import Samples, add, check, gather, interleaved

LOAD = "Load in random order, s"
SIZE = "Size, MB"
GET = "Get, µs"
SEEK = f"Seek and read {SEEK_ITEMS} items, µs"
PUT = "One durable put, µs"
WRITES = "Put, 100 a transaction, sync off, µs"

MB = 10**6
PROBES = 100_000
REPEATED_LOADS = 2_000_000  # larger ones are timed once
DIRTY_BYTES = 2**17 * 4096  # the most that LMDB holds in a transaction before it spills pages
UNSORTED_LMDB_KEYS = 4_000_000  # about as many of these keys as fit in that


class Stages:
    def __init__(self, size: int, folder: Path, repeats: int) -> None:
        self.size, self.folder, self.repeats = size, folder, repeats
        self.samples: Samples = {}
        self.cold: dict[str, list[dict[str, float]]] = {}  # by engine
        self.memory: dict[str, float] = {}  # keystore's, in MB
        self.commits: dict[str, list[float]] = {}
        folder.mkdir()
        self.source = folder / "keys.txt"
        with self.source.open("wb") as file:
            file.writelines(key + b"\n" for key in islice(sets.urls(), size))

    def _store(self, kind: type[Engine]) -> Path:
        """py-lmdb reads and writes its sorted load, which is the smaller."""
        return self.folder / (LmdbSorting if issubclass(kind, Lmdb) else kind).name

    @cached_property
    def _probes(self) -> tuple[list[bytes], list[bytes]]:
        """Keys and their values, drawn evenly from the whole input."""
        wanted = set(random.Random(0).sample(range(self.size), min(PROBES, self.size)))
        probes = [pair for rank, pair in enumerate(jobs.pairs_in(self.source)) if rank in wanted]
        random.Random(0).shuffle(probes)
        return [key for key, _ in probes], [value for _, value in probes]

    def load(self, kinds: list[type[Engine]]) -> None:
        """Every engine reads the same file in the same way, and that is timed with it."""
        kinds = [kind for kind in kinds if kind is not Lmdb or self.size <= UNSORTED_LMDB_KEYS]
        for kind in interleaved(kinds, self.repeats if self.size <= REPEATED_LOADS else 1):
            store, memory = self.folder / kind.name, []
            shutil.rmtree(store, ignore_errors=True)
            elapsed, input_ended = process.call(jobs.load, kind, store, self.source, memory=memory)
            add(self.samples, LOAD, kind.name, elapsed)
            add(self.samples, SIZE, kind.name, kind.file_bytes(store) / MB)
            if kind is Keystore:
                self._note_load(memory, input_ended, min(kind.file_bytes(store), DIRTY_BYTES))
        for kind in kinds:
            self._check(kind, self.folder / kind.name, LOAD)

    def _check(self, kind: type[Engine], store: Path, measure: str) -> None:
        keys, values = self._probes
        with closing(kind(store)) as engine:
            check(kind.name, measure, gather(engine.gets(keys)), values)

    def _note_load(self, memory: list[Memory], input_ended: float, dirty: int) -> None:
        """LMDB's dirty pages are anonymous memory too, and are seen only as the final file.

        There are none until the input has ended, and never more than the file. So our own peak is
        at least the last figure here, and at most the first.
        """
        peak = max(m.anonymous for m in memory)
        reading = max((m.anonymous for m in memory if m.at < input_ended), default=0)
        self._note("Load", memory)
        self.memory["Load: LMDB's dirty pages, at the commit"] = dirty / MB
        self.memory["Load: ours, at least"] = max(reading, peak - dirty) / MB

    def _note(self, stage: str, memory: list[Memory]) -> None:
        self.memory[f"{stage}: anonymous"] = max(m.anonymous for m in memory) / MB
        self.memory[f"{stage}: mapped files"] = max(m.mapped for m in memory) / MB

    def read(self, kinds: list[type[Engine]]) -> None:
        """Gets are checked against the input, and seeks against the other engines."""
        keys, values = self._probes
        starts, items = keys[: len(keys) // 10], None
        for kind in interleaved(kinds, self.repeats):
            store, memory = self._store(kind), []
            elapsed, found = process.call(jobs.read, kind, store, "gets", keys, memory=memory)
            check(kind.name, GET, found, values)
            add(self.samples, GET, kind.name, elapsed / len(keys) * 1e6)
            if kind is Keystore:
                self._note("Gets", memory)
            elapsed, found = process.call(jobs.read, kind, store, "seeks", starts)
            items = items or found
            check(f"{kind.name} or {kinds[0].name}", SEEK, found, items)
            add(self.samples, SEEK, kind.name, elapsed / len(starts) * 1e6)

    def read_cold(self, kinds: list[type[Engine]]) -> None:
        """py-lmdb runs with readahead too, which on a fast disk can matter more than size."""
        keys, values = self._probes
        ends = [len(keys) // 100, len(keys) // 10, len(keys)]
        rounds = [keys[start:stop] for start, stop in pairwise([0, *ends])]
        for kind in [*kinds, LmdbReadingAhead]:
            totals, found = process.call(jobs.read_cold, kind, self._store(kind), rounds)
            check(kind.name, "cold gets", found, values)
            self.cold[kind.name] = [
                {"gets": gets, "seconds": elapsed, "bytes": read}
                for gets, (elapsed, read) in zip(ends, totals, strict=True)
            ]

    def write(self, kinds: list[type[Engine]]) -> None:
        """Every engine gets the same new keys."""
        for kind in kinds:  # the cold reads left part of each file on disk
            for path in self._store(kind).iterdir():
                with path.open("rb") as file:
                    while file.read(1 << 20):
                        pass
        new = {
            kind: zip(sets.urls(self.size), sets.ranks(self.size), strict=False) for kind in kinds
        }
        count = min(100, self.size // 100)
        for measure, durable, puts in ((PUT, True, count), (WRITES, False, 50 * count)):
            for kind in interleaved(kinds, self.repeats):
                pairs = list(islice(new[kind], 1 + puts))
                elapsed, found = process.call(jobs.put, kind, self._store(kind), pairs, durable)
                check(kind.name, measure, found, [value for _, value in pairs])
                add(self.samples, measure, kind.name, elapsed / puts * 1e6)

    def re_encode(self) -> None:
        memory: list[Memory] = []
        self.commits = process.call(jobs.re_encode, self._store(Keystore), memory=memory)
        self._note("Re-encoding", memory)
        self._check(Keystore, self._store(Keystore), "gets after re-encoding")
