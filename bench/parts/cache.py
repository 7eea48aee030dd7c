"""A cache of records that expire, beside diskcache. Each put is a commit of its own."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import keystore
from bench.timing import batched, check, drain, rotated, seconds
from bench.trial import Trial

OURS = "keystore"
NO_TTL = "keystore, no ttl"
DISKCACHE = "diskcache"
GET = "Get, µs"

TURN = 1000  # puts that an engine makes before the next has its turn
MOST_ENTRIES = 60_000


class Cache(NamedTuple):
    get: Callable[[str], Any]
    put: Callable[[str, bytes], object]
    entries: Callable[[], int]
    file_bytes: Callable[[], int]


@contextmanager
def _keystore(folder: Path, ttl: int, sync: bool, expires: bool = True) -> Iterator[Cache]:
    options = {"value_codec": "auto", "ttl": ttl if expires else None}
    with keystore.open(folder, keys="str", sync=sync, **options) as db:
        yield Cache(db.get, db.put, db.__len__, lambda: db.stats().file_bytes)


@contextmanager
def _diskcache(folder: Path, ttl: int, sync: bool, **options: str) -> Iterator[Cache]:
    import diskcache

    durability = "FULL" if sync else "OFF"
    with closing(diskcache.Cache(folder, sqlite_synchronous=durability, **options)) as cache:

        def entries() -> int:
            cache.expire()  # as its `len` counts expired entries
            return len(cache)

        def file_bytes() -> int:
            """Without the write-ahead log."""
            cache.close()  # it opens again by itself
            return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())

        yield Cache(cache.get, partial(cache.set, expire=ttl), entries, file_bytes)


ENGINES = {
    OURS: ("keystore", _keystore),
    NO_TTL: ("keystore", partial(_keystore, expires=False)),
    DISKCACHE: ("diskcache", _diskcache),
    "diskcache, no eviction": ("diskcache", partial(_diskcache, eviction_policy="none")),
}


def _open_all(trial: Trial, stack: ExitStack, ttl: int, sync: bool) -> dict[str, Cache]:
    return {
        name: stack.enter_context(opener(stack.enter_context(trial.scratch()), ttl, sync))
        for name, (family, opener) in ENGINES.items()
        if family in trial.settings.families
    }


def _put_all(trial: Trial, measure: str, caches: dict[str, Cache], pairs: list, start: int) -> None:
    """Each engine has a simulated clock, which passes a second with each put."""

    def put(cache: Cache, some: list, clock: list[int]) -> None:
        for key, value in some:
            clock[0] += 1
            cache.put(key, value)

    totals = dict.fromkeys(caches, 0.0)
    for turn, some in zip(count(), batched(pairs, TURN)):
        for name in rotated(list(caches), turn):
            clock = [start + turn * TURN]
            with mock.patch.object(time, "time", partial(clock.__getitem__, 0)):
                totals[name] += seconds(put, caches[name], some, clock)
    for name, total in totals.items():
        trial.add(measure, name, total / len(pairs) * 1e6)


def _check_contents(caches: dict[str, Cache], measure: str, pairs: list, now: int) -> None:
    with mock.patch.object(time, "time", lambda: now + 0.5):
        for name, cache in caches.items():
            found = cache.entries(), [cache.get(key) for key, _ in pairs]
            check(name, measure, found, (len(pairs), [value for _, value in pairs]))


def _get_all(trial: Trial, caches: dict[str, Cache], keys: list[str]) -> None:
    """No key is asked for twice."""
    size = max(1, len(keys) // trial.settings.repeats)
    for turn, some in zip(range(trial.settings.repeats), batched(keys, size), strict=False):
        for name in rotated(list(caches), turn):
            trial.add(GET, name, seconds(drain, [map(caches[name].get, some)]) / len(some) * 1e6)


def cache(trial: Trial) -> None:
    """A cache of records with a ttl, beside diskcache."""
    rng, start = random.Random(0), int(time.time())
    numbers = rng.sample(range(trial.data.size), min(trial.data.size, 2 * MOST_ENTRIES))
    pairs = [(key.decode(), value) for key, value in map(trial.data.pair, numbers)]
    size = len(pairs) // 2
    first, second = pairs[:size], pairs[size : 2 * size]
    with ExitStack() as stack:
        caches = _open_all(trial, stack, ttl=size, sync=False)
        _put_all(trial, "Put while it fills, sync off, µs", caches, first, start)
        _get_all(trial, caches, [key for key, _ in rng.sample(first, size)])
        _check_contents(caches, GET, first, start + size)
        for name, each in caches.items():
            trial.add("Size when full, bytes an entry", name, each.file_bytes() / size)
        caches.pop(NO_TTL, None)
        measure = "Put while one expires for each, sync off, µs"
        _put_all(trial, measure, caches, second, start + size)
        for name, each in caches.items():
            trial.add("Size when all were replaced, bytes an entry", name, each.file_bytes() / size)
        _check_contents(caches, measure, second, start + 2 * size)
    with ExitStack() as stack:
        some = first[: trial.settings.operations // 20]
        caches = _open_all(trial, stack, ttl=size, sync=True)
        _put_all(trial, "Put, durable, µs", caches, some, start)
        _check_contents(caches, "durable puts", some, start + len(some))
