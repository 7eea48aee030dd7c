"""Ordinary patterns of writes that are not random puts to one open table. Sync is off."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path

from bench import generated
from bench.engines import Engine, Keystore, Lmdb, LmdbWithTables
from bench.generated import Pair
from bench.timing import batched, check, gather, seconds, timed
from bench.trial import Trial

TABLES = 50
WRITERS = 300

# Writes to a new store. Returns the µs for each operation, and the entries that are left.
Pattern = Callable[[Trial, type[Engine], Path], tuple[float, int]]


def _ascending(size: int) -> list[Pair]:
    pairs = zip(generated.ascending_keys(), generated.random_values(), strict=False)
    return list(islice(pairs, size))


def _sequential(trial: Trial, kind: type[Engine], folder: Path) -> tuple[float, int]:
    pairs = _ascending(trial.data.size)
    with kind(folder, sync=False) as engine:
        if isinstance(engine, Lmdb):  # which can be told that the keys go at the end
            elapsed = sum(seconds(engine.load, each, True) for each in batched(pairs, 100))
        else:
            elapsed = sum(seconds(engine.commit, each) for each in batched(pairs, 100))
        check(kind.name, "sequential keys", gather(engine.items([b"\0"], len(pairs) + 1)), pairs)
    return elapsed / len(pairs) * 1e6, len(pairs)


def _queue(trial: Trial, kind: type[Engine], folder: Path) -> tuple[float, int]:
    """A tenth of the pairs are in the queue at any time."""
    pairs, depth = _ascending(trial.data.size), trial.data.size // 10
    with kind(folder, sync=False) as engine:
        engine.load(pairs[:depth], ordered=True)
        steps = [timed(engine.rotate, each) for each in batched(pairs[depth:], 100)]
        left = gather(engine.items([b"\0"], len(pairs)))
    check(kind.name, "a queue", gather(taken for _, taken in steps) + left, pairs)
    return sum(elapsed for elapsed, _ in steps) / (len(pairs) - depth) * 1e6, depth


def _tables(trial: Trial, kind: type[Engine], folder: Path) -> tuple[float, int]:
    size = trial.data.size
    commits = list(batched(trial.data.pairs(0, size), 100))
    with (LmdbWithTables if kind is Lmdb else kind)(folder, sync=False) as engine:
        tables = [engine.table(f"table {number}") for number in range(TABLES)]
        elapsed = sum(
            seconds(engine.commit_to, tables[number % TABLES], pairs)
            for number, pairs in enumerate(commits)
        )
        for number, table in enumerate(tables):
            expected = sorted(gather(commits[number::TABLES]))
            check(kind.name, "many tables", engine.items_of(table), expected)
    return elapsed / size * 1e6, size


def _short_lived(trial: Trial, kind: type[Engine], folder: Path) -> tuple[float, int]:
    """After a bulk load, each writer opens the store, commits 100 keys, and closes it."""

    def write(pairs: list[Pair]) -> None:
        with kind(folder, sync=False) as engine:
            engine.commit(pairs)

    size = trial.data.size
    writers = min(WRITERS, size // 100)
    with kind(folder) as engine:
        engine.load(sorted(trial.data.pairs(0, size)), ordered=True)
    stop = size + 100 * writers
    elapsed = sum(seconds(write, each) for each in batched(trial.data.pairs(size, stop), 100))
    trial.check(kind, folder, "short-lived writers", 0, stop)
    return elapsed / writers * 1e6, stop


PATTERNS: dict[tuple[str, str], Pattern] = {
    ("Sequential keys", "a put"): _sequential,
    ("A queue", "a put and a take"): _queue,
    (f"{TABLES} tables in turn", "a put"): _tables,
    ("Short-lived writers", "a writer"): _short_lived,
}


def ordinary(trial: Trial) -> None:
    """Sequential keys, a queue, many tables in turn, and short-lived writers."""
    for (name, operation), pattern in PATTERNS.items():
        for kind in trial.among(Keystore, Lmdb):
            with trial.scratch() as folder:
                each, entries = pattern(trial, kind, folder)
                trial.add(f"{name}, µs {operation}", kind.name, each)
                trial.add(f"{name}, bytes an entry", kind.name, kind.file_bytes(folder) / entries)
