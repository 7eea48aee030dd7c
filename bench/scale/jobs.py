"""The measurements of a large store. Each is called in a process of its own."""

import os
import re
import time
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from pathlib import Path
from typing import Any

import keystore
from bench import sets
from bench.engines import Engine
from bench.sets import Pair
from bench.timing import drain, gather, seconds


def pairs_in(source: Path) -> Iterator[Pair]:
    """Each line with its rank, read a megabyte at a time and with no Python step for each."""

    def chunks() -> Iterator[list[bytes]]:
        with source.open("rb") as file:
            while chunk := file.read(1 << 20) + file.readline():
                yield chunk.splitlines()

    return zip(chain.from_iterable(chunks()), sets.ranks(), strict=False)


def load(kind: type[Engine], store: Path, source: Path) -> tuple[float, float]:
    """The seconds that it takes, and the moment at which the last pair had been read."""
    input_ended = []

    def note_end() -> Iterator[Pair]:
        input_ended.append(time.monotonic())
        yield from ()

    def run() -> None:
        with closing(kind(store)) as engine:
            engine.load(chain(pairs_in(source), note_end()), ordered=False)

    return seconds(run), input_ended[0]


def read(kind: type[Engine], store: Path, method: str, keys: list[bytes]) -> tuple[float, Any]:
    """The seconds of a second pass, and what the first one found."""
    with closing(kind(store)) as engine:
        found = gather(getattr(engine, method)(keys))
        return seconds(drain, getattr(engine, method)(keys)), found


def _bytes_read() -> int:
    return int(re.findall(r"read_bytes: (\d+)", Path("/proc/self/io").read_text())[0])


def read_cold(
    kind: type[Engine], store: Path, rounds: list[list[bytes]]
) -> tuple[list[tuple[float, int]], list[Any]]:
    """The seconds and the bytes from disk up to the end of each round, opening included."""
    for path in store.iterdir():
        with path.open("rb") as file:
            os.fsync(file.fileno())  # dirty pages would stay
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    found, totals = [], []
    before, start = _bytes_read(), time.perf_counter()
    with closing(kind(store)) as engine:
        for keys in rounds:
            found += gather(engine.gets(keys))
            totals.append((time.perf_counter() - start, _bytes_read() - before))
    return totals, found


def put(kind: type[Engine], store: Path, pairs: list[Pair], durable: bool) -> tuple[float, Any]:
    """The seconds for all pairs but the first, and the values that are then found."""
    with closing(kind(store, sync=durable)) as engine:
        engine.lone_puts(pairs[:1])
        if durable:
            elapsed = seconds(engine.lone_puts, pairs[1:])
        else:
            batches = [([], pairs[i : i + 100]) for i in range(1, len(pairs), 100)]
            elapsed = seconds(drain, engine.transactions(batches))
        return elapsed, gather(engine.gets([key for key, _ in pairs]))


def re_encode(store: Path) -> dict[str, list[float]]:
    """The seconds of each commit, by what it did, while keys of a new kind cause a move.

    Then the same for a second move, which `new_epoch` starts.
    """
    times: dict[str, list[float]] = {}
    drifting = zip(sets.events(), sets.ranks(), strict=False)

    def write_until_moved(cause: str) -> None:
        for _ in range(limit):
            before = db.stats()
            elapsed = seconds(db.update, list(islice(drifting, 100)))
            after = db.stats()
            if after.epoch != before.epoch:
                did = "the commit that trains"
            else:
                did = "commits that move" if len(before.epochs) > 1 else "commits before the move"
            times.setdefault(f"{cause}: {did}", []).append(elapsed)
            if after.epoch > first_epoch and len(after.epochs) == 1:
                return
        raise RuntimeError(f"{cause}: no move had ended after {limit:,} commits")

    with keystore.open(store, sync=False) as db:
        first_epoch, limit = db.stats().epoch, 100 + len(db) // 100
        write_until_moved("Drift")
        times["`new_epoch()`: the call"] = [seconds(db.new_epoch)]
        write_until_moved("`new_epoch()`")
    return times
