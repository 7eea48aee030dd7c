"""Large values that do not compress."""

import random
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from bench import generated, process
from bench.engines import Keystore, KeystoreAuto, Lmdb
from bench.generated import Pair
from bench.timing import batched, check, drain, gather, seconds
from bench.trial import MB, Trial, bulk_load

# Some are just over a half, a whole or two of LMDB's pages.
LENGTHS = [500, 1000, 1400, 2000, 2100, 3000, 4096, 5000, 8200, 20_000, 100_000, 1_000_000]
TIMED_LENGTHS = [3000, 4096, 20_000, 100_000, 1_000_000]
UPDATE_LENGTH = 100_000


def _pairs(count: int, length: int) -> Iterator[Pair]:
    """Each value is a new object, cut from one pool of random bytes: that is quick to make."""
    rng = random.Random(0)
    pool = rng.randbytes(length + MB)
    for key, _ in generated.url_pairs(0, count):
        start = rng.randrange(MB)
        yield key, pool[start : start + length]


def values(trial: Trial) -> None:
    """The file over the raw data, for random values of 500 bytes to 1 MB."""
    for length in LENGTHS:
        pairs = list(_pairs(max(1, 100 * trial.data.size // length), length))
        raw, ordered = sum(len(key) + length for key, _ in pairs), sorted(pairs)
        for kind in trial.among(Keystore, Lmdb):
            for way in ("bulk load", "commits of 10"):
                with trial.scratch() as folder:
                    with kind(folder, sync=False) as engine:
                        if way == "bulk load":
                            engine.load(ordered, ordered=True)
                        else:
                            for each in batched(pairs, 10):
                                engine.commit(each)
                        found = gather(engine.items([b"\0"], len(pairs) + 1))
                    check(kind.name, f"values of {length} bytes", found, ordered)
                    size = kind.file_bytes(folder)
                trial.add(f"{length:,} bytes", f"{kind.name}, {way}", size / raw)


def blobs(trial: Trial) -> None:
    """Times with random values of 3 KB to 1 MB. Each key is put, got and replaced once."""
    for length in TIMED_LENGTHS:
        pairs = list(_pairs(max(2, 500 * trial.data.size // length), length))
        keys, stored = [key for key, _ in pairs], [value for _, value in pairs]
        asked = random.Random(0).sample(keys, len(keys))
        replaced = list(zip(asked, stored, strict=True))
        for kind in trial.among(Keystore, KeystoreAuto, Lmdb):
            with trial.scratch() as folder, kind(folder, sync=False) as engine:
                times = {
                    "put": sum(seconds(engine.commit, each) for each in batched(pairs, 10)),
                    "get": seconds(drain, engine.gets(asked)),
                    "replace": sum(seconds(engine.commit, each) for each in batched(replaced, 10)),
                }
                check(kind.name, f"values of {length} bytes", gather(engine.gets(asked)), stored)
                size = kind.file_bytes(folder)
                if isinstance(engine, Keystore):
                    engine.delete_range(min(keys), sorted(keys)[len(keys) // 4])
                    grown = kind.file_bytes(folder) / size
                    measure = f"{length:,} bytes: growth of the file from deleting a quarter"
                    trial.add(measure, kind.name, grown)
            trial.add(f"{length:,} bytes: file over raw data", kind.name, size / len(keys) / length)
            for action, elapsed in times.items():
                trial.add(f"{length:,} bytes: {action}, µs", kind.name, elapsed / len(keys) * 1e6)


def _update(folder: Path, count: int) -> float:
    return bulk_load(Keystore, folder, _pairs(count, UPDATE_LENGTH), ordered=False).seconds


def memory(trial: Trial) -> None:
    """Peak memory in one update of many values of 100 KB."""
    count = trial.settings.update_mb * MB // UPDATE_LENGTH
    name = f"One `update` of {trial.settings.update_mb:,} MB in values of 100 KB"
    for kind in trial.among(Keystore):
        with trial.scratch() as folder:
            elapsed, peak = process.call(_update, folder, count)
            sample = dict(islice(_pairs(count, UPDATE_LENGTH), 0, None, 1 + count // 100))
            with kind(folder) as engine:
                found = engine.entries(), gather(engine.gets(list(sample)))
            check(kind.name, name, found, (count, list(sample.values())))
            size = kind.file_bytes(folder)
        trial.add(f"{name}: peak memory, MB", kind.name, peak / MB)
        trial.add(f"{name}: seconds", kind.name, elapsed)
        trial.add(f"{name}: the file, MB", kind.name, size / MB)
