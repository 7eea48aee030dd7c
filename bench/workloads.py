"""Run the workloads on one set of keys. Every answer is checked against a sorted dict.

Times are in µs for each operation or entry, and sizes in bytes for each entry.
"""

import os
import random
import shutil
import time
from collections.abc import Callable, Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

from bench import engines, process, sets
from bench.engines import LMDB_MAX_KEY, SEEK_ITEMS, Batch, Engine, Runs
from bench.sets import Pair
from bench.timing import Samples, add, check, drain, gather, interleaved, seconds

GET = "Get, uniform"
SKEWED = "Get, Zipf"
MISSING = "Get, missing key"
LONE_GET = "Get, a transaction for each"
SEEK = f"Seek and read {SEEK_ITEMS} items"
ITEMS = "Scan of items"
VALUES = "Scan of values"
COUNT = "Count of a tenth of the keys"
FIRST_COUNT = "Count, the first after opening"
OPEN = "Open and first get"
FIRST_GETS = "Get, the first 1,000 after opening"
MIXED = "90 gets and 10 puts a transaction, sync off"
PUT = "One durable put"
LOAD = "Load, random order"
SORTED_LOAD = "Load, sorted input"
WRITES = "Random writes, 100 a transaction, sync off"
SIZE = "Size after a bulk load"
WRITTEN_SIZE = "Size after random writes"

RANKS = "4-byte values"
RANDOM = "4 random bytes"
RECORDS = "200-byte values"


@dataclass
class Read:
    runs: Callable[[Engine], Runs]
    expected: list[Any]
    operations: int


class Trial:
    """The engines' stores of the same pairs. `load` comes first, and the rest leave them alone."""

    def __init__(
        self,
        kinds: list[type[Engine]],
        pairs: list[Pair],
        folder: Path,
        repeats: int,
        operations: int,
    ) -> None:
        self.kinds, self.folder, self.repeats, self.operations = kinds, folder, repeats, operations
        self.pairs, self.ordered, self.oracle = pairs, sorted(pairs), dict(pairs)
        self.keys = list(self.oracle)
        self.rng = random.Random(0)
        self.samples: Samples = {}

    def _scratch(self, kind: type[Engine]) -> Path:
        return self.folder / f"{kind.name} (scratch)"

    def _time(self, measure: str, kind: type[Engine], elapsed: float, operations: int) -> None:
        add(self.samples, measure, kind.name, elapsed / operations * 1e6)

    def _size(self, measure: str, kind: type[Engine], folder: Path) -> None:
        add(self.samples, measure, kind.name, kind.file_bytes(folder) / len(self.pairs))

    def _check_and_remove(self, measure: str, kind: type[Engine], expected: list[Pair]) -> None:
        with closing(kind(self._scratch(kind))) as engine:
            check(kind.name, measure, gather(engine.items()), expected)
        shutil.rmtree(self._scratch(kind))

    def load(self, also: Iterable[type[Engine]] = ()) -> None:
        """Make the stores from sorted input, where plain LMDB is smallest and reads fastest."""
        for kind in [*self.kinds, *also]:
            store = self.folder / kind.name
            elapsed = seconds(_load, kind, store, self.ordered, True)
            self._size(SIZE, kind, store)
            if kind in self.kinds:
                self._time(SORTED_LOAD, kind, elapsed, len(self.pairs))
            with closing(kind(store)) as engine:
                check(kind.name, SORTED_LOAD, gather(engine.items()), self.ordered)

    def load_unsorted(self, also: Iterable[type[Engine]] = ()) -> None:
        for kind in interleaved([*self.kinds, *also], min(3, self.repeats)):
            elapsed = seconds(_load, kind, self._scratch(kind), self.pairs, False)
            self._time(LOAD, kind, elapsed, len(self.pairs))
            self._check_and_remove(LOAD, kind, self.ordered)

    def write_randomly(self) -> None:
        batches = [([], self.pairs[i : i + 100]) for i in range(0, len(self.pairs), 100)]
        for kind in self.kinds:
            with closing(kind(self._scratch(kind), sync=False)) as engine:
                elapsed = seconds(drain, engine.transactions(batches))
            self._time(WRITES, kind, elapsed, len(self.pairs))
            self._size(WRITTEN_SIZE, kind, self._scratch(kind))
            self._check_and_remove(WRITES, kind, self.ordered)

    def read(self, *measures: str) -> None:
        with ExitStack() as stack:
            opened = [
                stack.enter_context(closing(kind(self.folder / kind.name))) for kind in self.kinds
            ]
            for measure in measures:
                read = self._plan(measure)
                for engine in opened:  # this pass also warms the caches
                    check(engine.name, measure, gather(read.runs(engine)), read.expected)
                for engine in interleaved(opened, self.repeats):
                    elapsed = seconds(drain, read.runs(engine))
                    self._time(measure, type(engine), elapsed, read.operations)

    def _plan(self, measure: str) -> Read:
        rng, ordered, size = self.rng, self.ordered, len(self.ordered)
        if measure in (ITEMS, VALUES):
            passes = max(1, 3 * self.operations // size)
            scan = "items" if measure == ITEMS else "values"
            return Read(
                lambda engine: chain.from_iterable(getattr(engine, scan)() for _ in range(passes)),
                passes * (ordered if measure == ITEMS else [value for _, value in ordered]),
                passes * size,
            )
        if measure == SEEK:
            places = rng.choices(range(size), k=self.operations // 10)
            starts = _copies(ordered[i][0] for i in places)
            items = [item for i in places for item in ordered[i : i + SEEK_ITEMS]]
            return Read(lambda engine: engine.seeks(starts), items, len(starts))
        if measure == COUNT:
            width = size // 10
            places = rng.choices(range(size - width), k=20)
            bounds = [(ordered[i][0], ordered[i + width][0]) for i in places]
            return Read(lambda engine: engine.counts(bounds), [width] * len(bounds), len(bounds))

        if measure == MISSING:
            keys = sets.absent(self.keys, self.operations, LMDB_MAX_KEY)
        else:
            weights = sets.zipf_weights(size) if measure == SKEWED else None
            keys = _copies(rng.choices(self.keys, cum_weights=weights, k=self.operations))
        get = "lone_gets" if measure == LONE_GET else "gets"
        values = list(map(self.oracle.get, keys))
        return Read(lambda engine: getattr(engine, get)(keys), values, len(keys))

    def count_afresh(self) -> None:
        """No engine has cached anything of the range, though its file is in the page cache."""
        width = len(self.ordered) // 10
        for _ in range(self.repeats):
            place = self.rng.randrange(len(self.ordered) - width)
            bounds = [(self.ordered[place][0], self.ordered[place + width][0])]
            for kind in self.kinds:
                with closing(kind(self.folder / kind.name)) as engine:
                    drain(engine.gets(self.keys[:1]))
                    self._time(FIRST_COUNT, kind, seconds(drain, engine.counts(bounds)), 1)

    def open_afresh(self) -> None:
        keys = self.rng.choices(self.keys, k=1001)
        for kind in interleaved(self.kinds, self.repeats):
            opening, reading, found = process.call(_first_gets, kind, self.folder / kind.name, keys)
            check(kind.name, OPEN, found, list(map(self.oracle.get, keys)))
            self._time(OPEN, kind, opening, 1)
            self._time(FIRST_GETS, kind, reading, len(keys) - 1)

    def mix(self) -> None:
        """Half of the puts are of new keys. The reads are checked in a pass that is not timed."""
        count = max(1, self.operations // 200)
        new = iter(sets.absent(self.keys, 5 * count, LMDB_MAX_KEY))
        values = sets.ranks(len(self.keys))
        batches: list[Batch] = []
        oracle, expected = dict(self.oracle), []
        for _ in range(count):
            reads = _copies(self.rng.choices(self.keys, k=90))
            written = [*self.rng.choices(self.keys, k=5), *islice(new, 5)]
            writes = list(zip(written, values, strict=False))
            batches.append((reads, writes))
            expected += map(oracle.get, reads)
            oracle.update(writes)
        after = sorted(oracle.items())
        for kind in self.kinds:
            with closing(self._open_copy(kind, sync=False)) as engine:
                check(kind.name, MIXED, gather(engine.transactions(batches)), expected)
            self._check_and_remove(MIXED, kind, after)
        for kind in interleaved(self.kinds, self.repeats):
            with closing(self._open_copy(kind, sync=False)) as engine:
                self._time(MIXED, kind, seconds(drain, engine.transactions(batches)), 100 * count)
            shutil.rmtree(self._scratch(kind))

    def put_durably(self) -> None:
        """Put new keys, in many short rounds, since a disk's speed wanders."""
        rounds, each = 5 * self.repeats, max(1, self.operations // 2000)
        keys = sets.absent(self.keys, 1 + rounds * each, LMDB_MAX_KEY)
        pairs = list(zip(keys, sets.ranks(len(self.keys)), strict=False))
        with ExitStack() as stack:
            opened = [stack.enter_context(closing(self._open_copy(k, True))) for k in self.kinds]
            left = {engine: iter(pairs) for engine in opened}
            for engine in opened:
                engine.lone_puts([next(left[engine])])  # the first may create a log
            for engine in interleaved(opened, rounds):
                elapsed = seconds(engine.lone_puts, list(islice(left[engine], each)))
                self._time(PUT, type(engine), elapsed, each)
        after = sorted(self.ordered + pairs)
        for kind in self.kinds:
            self._check_and_remove(PUT, kind, after)

    def _open_copy(self, kind: type[Engine], sync: bool) -> Engine:
        shutil.copytree(self.folder / kind.name, self._scratch(kind))
        for path in self._scratch(kind).iterdir():  # or a timed commit would pay for the copy
            with path.open("rb") as file:
                os.fsync(file.fileno())
        return kind(self._scratch(kind), sync)


def _copies(keys: Iterable[bytes]) -> list[bytes]:
    """Keys side by side in memory: cache misses in fetching them would hide the engines' gaps."""
    return [bytes(memoryview(key)) for key in keys]


def _load(kind: type[Engine], folder: Path, pairs: list[Pair], ordered: bool) -> None:
    with closing(kind(folder)) as engine:
        engine.load(pairs, ordered)


def _first_gets(kind: type[Engine], folder: Path, keys: list[bytes]) -> tuple[float, float, Any]:
    first, rest = keys[:1], keys[1:]
    start = time.perf_counter()
    with closing(kind(folder)) as engine:
        found = gather(engine.gets(first))
        opened = time.perf_counter()
        found += gather(engine.gets(rest))
        return opened - start, time.perf_counter() - opened, found


def measure(keys: list[bytes], folder: Path, repeats: int, operations: int) -> dict[str, Samples]:
    """All the workloads, for each kind of value. `folder` is made, and removed again."""
    peers = engines.installed(engines.Lmdb, engines.Rocks, engines.Sqlite)
    unfiltered = engines.installed(engines.RocksUnfiltered)

    def begin(name: str, values: Iterable[bytes], *ours: type[Engine]) -> Trial:
        (folder / name).mkdir(parents=True)
        pairs = list(zip(keys, values, strict=False))
        trial = Trial([*ours, *peers], pairs, folder / name, repeats, operations)
        trial.load(also=unfiltered)
        return trial

    ranks = begin(RANKS, sets.ranks(), engines.Keystore)
    ranks.read(GET, SKEWED, MISSING, LONE_GET, SEEK, ITEMS, VALUES, COUNT)
    ranks.count_afresh()
    ranks.open_afresh()
    ranks.mix()
    ranks.put_durably()
    ranks.load_unsorted(also=[engines.LmdbSorting])
    ranks.write_randomly()

    noise = begin(RANDOM, sets.random_values(), engines.Keystore)
    noise.write_randomly()

    records = begin(RECORDS, sets.records(), engines.Keystore, engines.KeystoreZstd)
    records.read(GET, SEEK, ITEMS)

    shutil.rmtree(folder)
    return {RANKS: ranks.samples, RANDOM: noise.samples, RECORDS: records.samples}
