"""The size of a store that has been written to, over that of a bulk load of the same pairs.

Nothing is compacted, and sync is off.
"""

from functools import partial
from pathlib import Path

from bench.engines import Engine, Keystore, Lmdb, Rocks, Sqlite
from bench.timing import batched, seconds
from bench.trial import Trial

GROWN_SIZE = "Size when grown from empty, bytes an entry"
GROWN = "Grown from empty, 100 random keys a commit"
EXTENDED = "A bulk load, then 5% more keys in commits of 100"
UPDATED = "A bulk load, then 5% more keys in one `update`"
REPLACED = "Every key replaced, 100 deletes and 100 puts a commit"
GROWING = "Growing from empty, µs a put"
SLOWEST = "Slowest commit while growing, ms"


def _write(trial: Trial, kind: type[Engine], folder: Path, start: int) -> list[float]:
    """Commit the pairs from `start` on, 100 at a time. Returns each commit's seconds."""
    with kind(folder, sync=False) as engine:
        commits = batched(trial.data.pairs(start, trial.data.size), 100)
        return [seconds(engine.commit, pairs) for pairs in commits]


def _add_ratio(trial: Trial, measure: str, folder: Path, start: int, stop: int) -> None:
    size = Keystore.file_bytes(folder)
    trial.check(Keystore, folder, measure, start, stop)
    trial.add(measure, Keystore.name, size / trial.loaded(Keystore, start, stop).bytes)


def _peers_size(trial: Trial, kind: type[Engine]) -> int:
    with trial.scratch() as folder:
        _write(trial, kind, folder, 0)
        size = kind.file_bytes(folder)
        trial.check(kind, folder, GROWN, 0, trial.data.size)
    return size


def grown_alone(trial: Trial) -> None:
    """Size when grown from empty."""
    size = trial.data.size
    for kind in trial.among(Keystore):
        with trial.scratch() as folder:
            times = _write(trial, kind, folder, 0)
            trial.add(GROWN_SIZE, kind.name, kind.file_bytes(folder) / size)
            _add_ratio(trial, GROWN, folder, 0, size)
        trial.add(GROWING, kind.name, sum(times) / size * 1e6)
        trial.add(SLOWEST, kind.name, max(times) * 1e3)


def grown(trial: Trial) -> None:
    """Size when grown from empty, beside the peers'."""
    grown_alone(trial)
    for kind in trial.among(Lmdb, Rocks, Sqlite):
        trial.add_peers_size(GROWN_SIZE, kind.name, partial(_peers_size, trial, kind))


def extended(trial: Trial) -> None:
    """Size after a bulk load and 5% more keys."""
    size = trial.data.size
    start = size * 100 // 105
    for kind in trial.among(Keystore):
        original = trial.loaded(kind, 0, start).folder
        with trial.scratch(original) as folder:
            _write(trial, kind, folder, start)
            _add_ratio(trial, EXTENDED, folder, 0, size)
        with trial.scratch(original) as folder:
            with kind(folder, sync=False) as engine:
                engine.load(trial.data.pairs(start, size), ordered=False)
            _add_ratio(trial, UPDATED, folder, 0, size)


def replaced(trial: Trial) -> None:
    """Size after replacing every key by a new one.

    Of a set that has no more keys to give, one half is loaded, and replaced by the other.
    """
    data = trial.data
    size = min(data.size, data.supply // 2)
    for kind in trial.among(Keystore):
        with trial.scratch(trial.loaded(kind, 0, size).folder) as folder:
            old = batched((key for key, _ in data.pairs(0, size)), 100)
            with kind(folder, sync=False) as engine:
                for keys, pairs in zip(old, batched(data.pairs(size, 2 * size), 100), strict=True):
                    engine.replace(keys, pairs)
            _add_ratio(trial, REPLACED, folder, size, 2 * size)
