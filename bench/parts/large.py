"""The parts of `bench.scale`. Each engine works in a process of its own, whose memory is read."""

import os
import random
import re
import time
from itertools import islice, pairwise
from pathlib import Path
from statistics import median
from typing import Any

from bench import generated, process
from bench.engines import Engine, Keystore, LmdbReadingAhead, LmdbSorting, Rocks
from bench.generated import Pair
from bench.parts.loads import SHUFFLED, SIZE
from bench.parts.reads import GET, ITEMS, OPEN, SEEK, SEEK_ITEMS
from bench.parts.writes import BATCHES, DURABLE_BATCHES, DURABLE_PUT, SLOWEST, held_back
from bench.sets import UrlSet
from bench.timing import batched, check, drain, gather, seconds
from bench.trial import MB, Load, Trial, bring_into_cache, bulk_load

PEERS_KEYS = 10_000_000  # the most that the peers are given, since py-lmdb sorts them in memory
MOST_WRITES = 1_000_000
DURABLE_COMMITS = 200


def _load(kind: type[Engine], folder: Path, start: int, stop: int) -> Load:
    return bulk_load(kind, folder, generated.url_pairs(start, stop), ordered=False)


class LargeTrial(Trial):
    data: UrlSet

    def make_load(self, kind: type[Engine], folder: Path, start: int, stop: int) -> Load:
        made, peak = process.call(_load, kind, folder, start, stop)
        return made._replace(memory=peak)

    def kinds(self) -> list[type[Engine]]:
        peers = (LmdbSorting, Rocks) if self.data.size <= PEERS_KEYS else ()
        return self.among(Keystore, *peers)

    def probes(self) -> tuple[list[bytes], list[bytes]]:
        """Distinct keys from all over the set, and their values."""
        count = min(self.settings.repeats * self.settings.operations, self.data.size)
        pairs = list(map(self.data.pair, random.Random(0).sample(range(self.data.size), count)))
        return [key for key, _ in pairs], [value for _, value in pairs]


def load(trial: LargeTrial) -> None:
    """A bulk load in random order."""
    for kind in trial.kinds():
        made = trial.loaded(kind)
        trial.add(SHUFFLED, kind.name, made.seconds / trial.data.size * 1e6)
        trial.add(SIZE, kind.name, made.bytes / trial.data.size)
        trial.add("Peak memory of the load, MB", kind.name, made.memory / MB)


def _read(
    kind: type[Engine], folder: Path, rounds: list[list[bytes]], length: int
) -> tuple[dict[str, float], Any]:
    """The figures, and what the gets, the seeks and a scan found."""
    starts = [keys[: 1 + len(keys) // 10] for keys in rounds]
    rounds = [keys[len(first) :] for keys, first in zip(rounds, starts, strict=True)]
    began = time.perf_counter()
    with kind(folder) as engine:
        drain(engine.gets(starts[0][:1]))
        figures = {OPEN: (time.perf_counter() - began) * 1e3}
        figures[GET] = median(seconds(drain, engine.gets(k)) / len(k) for k in rounds) * 1e6
        seeks = (seconds(drain, engine.items(k, SEEK_ITEMS)) / len(k) for k in starts)
        figures[SEEK] = median(seeks) * 1e6
        figures[ITEMS] = seconds(drain, engine.items([b"\0"], length)) / length * 1e6
        values = gather(run for k in map(list.__add__, starts, rounds) for run in engine.gets(k))
        return figures, (values, gather(engine.items(starts[0], SEEK_ITEMS)))


def reads(trial: LargeTrial) -> None:
    """Opening, gets, seeks and a scan.

    Gets are checked against the input, and seeks against the other engines.
    """
    (keys, values), items = trial.probes(), None
    rounds = list(batched(keys, max(2, len(keys) // trial.settings.repeats)))
    rounds = rounds[: trial.settings.repeats]
    length = min(trial.data.size, 50 * trial.settings.operations)
    for kind in trial.kinds():
        folder = trial.loaded(kind).folder
        bring_into_cache(folder)
        (figures, found), peak = process.call(_read, kind, folder, rounds, length)
        items = items or found[1]
        check(kind.name, "gets and seeks", found, (values[: sum(map(len, rounds))], items))
        for measure, figure in figures.items():
            trial.add(measure, kind.name, figure)
        trial.add("Peak memory of the reads, MB", kind.name, peak / MB)


def _write(kind: type[Engine], folder: Path, ends: list[int]) -> dict[str, float]:
    """Three stretches of new keys: commits of 100, durable ones, and durable single puts."""
    unsynced, durable, lone = (generated.url_pairs(*stretch) for stretch in pairwise(ends))
    puts = [stop - start for start, stop in pairwise(ends)]
    with kind(folder, sync=False) as engine:
        times = [seconds(engine.commit, pairs) for pairs in batched(unsynced, 100)]
    figures = {BATCHES: sum(times) / puts[0] * 1e6, SLOWEST: max(times) * 1e3}
    figures["Size after those commits, bytes an entry"] = kind.file_bytes(folder) / ends[1]
    _flush(folder)
    with kind(folder, sync=True) as engine:
        drain(engine.gets([b"\0"]))
        elapsed = sum(seconds(engine.commit, pairs) for pairs in batched(durable, 100))
        figures[DURABLE_BATCHES] = elapsed / puts[1] * 1e6
        figures[DURABLE_PUT] = seconds(engine.lone_puts, list(lone)) / puts[2] * 1e6
    return figures


def writes(trial: LargeTrial) -> None:
    """Commits of new keys after the load."""
    size = trial.data.size
    ends = [size, size + min(max(size // 20, held_back(size)), MOST_WRITES)]
    commits = min(DURABLE_COMMITS, size // 1000)
    ends += [ends[-1] + 100 * commits, ends[-1] + 101 * commits]
    for kind in trial.kinds():
        with trial.scratch(trial.loaded(kind).folder) as folder:
            bring_into_cache(folder)
            figures, peak = process.call(_write, kind, folder, ends)
            trial.check(kind, folder, BATCHES, 0, ends[-1])
        for measure, figure in figures.items():
            trial.add(measure, kind.name, figure)
        trial.add("Peak memory of the writes, MB", kind.name, peak / MB)


def _flush(folder: Path, evict: bool = False) -> None:
    for path in folder.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())
            if evict:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def _bytes_read() -> int:
    return int(re.findall(r"read_bytes: (\d+)", Path("/proc/self/io").read_text())[0])


def _read_cold(
    kind: type[Engine], folder: Path, rounds: list[list[bytes]]
) -> tuple[list[tuple[float, int]], list[Any]]:
    """The seconds and the bytes from disk up to the end of each round, opening included."""
    _flush(folder, evict=True)
    found, totals = [], []
    before, start = _bytes_read(), time.perf_counter()
    with kind(folder) as engine:
        for keys in rounds:
            found += gather(engine.gets(keys))
            totals.append((time.perf_counter() - start, _bytes_read() - before))
    return totals, found


def cold(trial: LargeTrial) -> None:
    """Gets from a cold page cache.

    py-lmdb runs with readahead too, which on a fast disk can matter more than size.
    """
    keys, values = trial.probes()
    ends = [len(keys) // 100, len(keys)]
    rounds = [keys[start:stop] for start, stop in pairwise([0, *ends])]
    for kind in trial.kinds():
        with trial.scratch(trial.loaded(kind).folder) as folder:  # so that the original stays warm
            for reader in (kind, LmdbReadingAhead) if kind is LmdbSorting else (kind,):
                (totals, found), _ = process.call(_read_cold, reader, folder, rounds)
                check(reader.name, "cold gets", found, values)
                for gets, (elapsed, read) in zip(ends, totals, strict=True):
                    trial.add(f"{gets:,} gets, µs each", reader.name, elapsed / gets * 1e6)
                    trial.add(f"{gets:,} gets, MB from disk", reader.name, read / MB)


def _move(folder: Path) -> tuple[dict[str, float], list[Pair]]:
    """The figures, and the last pairs that were written."""
    drifting = zip(generated.events(), generated.random_values(), strict=False)
    figures = {}
    with Keystore(folder, sync=False) as engine:
        db = engine.db
        for cause in ("Drift", "`new_epoch()`"):
            epoch, moving, others = db.stats().epoch, [], []
            if cause != "Drift":
                figures[f"{cause}: the call, ms"] = seconds(db.new_epoch) * 1e3
            for _ in range(1000 + len(db) // 50):
                stats, pairs = db.stats(), list(islice(drifting, 100))
                times = moving if len(stats.epochs) > 1 else others
                times.append(seconds(engine.commit, pairs))
                if stats.epoch > epoch and len(stats.epochs) == 1:
                    break
            else:
                raise RuntimeError(f"{cause}: the writes did not bring a move to its end")
            figures[f"{cause}: commits until the move ends"] = len(moving + others) - 1
            if moving:
                figures[f"{cause}: mean commit in mid-move, ms"] = sum(moving) / len(moving) * 1e3
            figures[f"{cause}: slowest commit, ms"] = max(moving + others) * 1e3
    return figures, pairs


def move(trial: LargeTrial) -> None:
    """Commits while keys of a new kind cause a move, and while `new_epoch()` causes another."""
    keys, values = trial.probes()
    for kind in trial.among(Keystore):
        with trial.scratch(trial.loaded(kind).folder) as folder:
            (figures, last), peak = process.call(_move, folder)
            with kind(folder) as engine:
                found = gather(engine.gets(keys + [key for key, _ in last]))
        check(kind.name, "gets after a move", found, values + [value for _, value in last])
        for measure, figure in figures.items():
            trial.add(measure, kind.name, figure)
        trial.add("Peak memory of the moves, MB", kind.name, peak / MB)
