"""Keys that arrive in order, queues and windows, as keystore's CPU time over py-lmdb's.

Each workload runs on three shapes of key and at two sizes, with sync off, and is checked by what it
leaves in the store.
"""

import gc
import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from heapq import heappushpop
from itertools import islice

from bench import generated
from bench.engines import Keystore, Lmdb
from bench.generated import Pair
from bench.timing import batched, check, gather
from bench.trial import Trial, bulk_load

SHAPES = {
    "Timestamps": generated.timestamps,
    "Counters": generated.counter_keys,
    "UUIDv7": generated.uuids_7,
}
ASCENDING = "Ascending keys, 100 a commit"
FILE = "The same: the file over a bulk load's"
SLOWEST = "The same: the slowest commit over the mean"
POSITION = "`index` after a commit that changed pages, µs"

STEPS = 4000  # of a workload that commits single writes


class Run:
    """One workload on one engine. `pairs` ascend, and the workload chooses how many it needs."""

    def __init__(self, engine: Keystore | Lmdb, pairs: list[Pair]) -> None:
        self.engine, self.pairs, self.times = engine, pairs, list[float]()

    @contextmanager
    def timed(self) -> Iterator[None]:
        start = time.process_time()
        yield
        self.times.append(time.process_time() - start)

    def each(self, action: Callable[..., object], *arguments: list) -> None:
        """Time `action` on the first of each list of arguments, then on the second, and so on."""
        clock, times = time.process_time, [time.process_time()]
        for given in zip(*arguments, strict=False):
            action(*given)
            times.append(clock())
        self.times += map(float.__sub__, times[1:], times)


def _keys(pairs: list[Pair]) -> list[bytes]:
    return [key for key, _ in pairs]


def _ascending(run: Run) -> list[Pair]:
    commits = list(batched(run.pairs, 100))
    if isinstance(run.engine, Lmdb):  # which can be told that the keys go at the end
        run.each(run.engine.load, commits, [True] * len(commits))
    else:
        run.each(run.engine.commit, commits)
    return run.pairs


def _window(run: Run) -> list[Pair]:
    engine, width = run.engine, len(run.pairs) // 5
    engine.load(run.pairs[:width], ordered=True)

    def slide(new: list[Pair], oldest_kept: bytes) -> None:
        engine.commit(new)
        engine.delete_ranges([(run.pairs[0][0], oldest_kept)])

    commits = list(batched(run.pairs[width : width + 200 * (width // 100)], 100))
    run.each(slide, commits, _keys(run.pairs[100::100]))
    return run.pairs[100 * len(commits) :][:width]


def _drained_queue(run: Run) -> list[Pair]:
    def fill_and_drain(new: list[Pair]) -> None:
        run.engine.commit(new)
        run.engine.take_first(len(new))

    run.each(fill_and_drain, list(batched(run.pairs[:100_000], len(run.pairs) // 1000 + 1)))
    return []


def _pop_and_push(run: Run, held: list[Pair], later: list[Pair]) -> list[Pair]:
    run.engine.load(held, ordered=True)

    def turn(pair: Pair) -> None:
        run.engine.lone_puts([pair])
        run.engine.take_first(1)

    run.each(turn, later)
    for pair in later:
        heappushpop(held, pair)
    return sorted(held)


def _queue(run: Run) -> list[Pair]:
    depth = len(run.pairs) // 500 + 1
    return _pop_and_push(run, run.pairs[:depth], run.pairs[depth : depth + 2 * STEPS])


def _priority_queue(run: Run) -> list[Pair]:
    later = run.pairs[len(run.pairs) // 2 | 1 :: 2]
    return _pop_and_push(run, run.pairs[::2], _some(later, 2 * STEPS))


def _some(items: list, most: int) -> list:
    return random.Random(0).sample(items, min(most, len(items) // 2))


def _small_ranges(run: Run) -> list[Pair]:
    pairs = run.pairs[: len(run.pairs) // 2]
    run.engine.load(pairs, ordered=True)
    starts = _some(list(range(0, len(pairs) - 5, 5)), STEPS // 2)
    bounds = [(pairs[start][0], pairs[start + 5][0]) for start in starts]
    run.each(run.engine.delete_ranges, list(batched(bounds, 100)))
    gone = set(starts)
    return [pair for i, pair in enumerate(pairs) if i - i % 5 not in gone]


def _cache(run: Run) -> list[Pair]:
    pairs = _some(run.pairs, 400 * (len(run.pairs) // 1000) or 200)
    held = len(pairs) // 4
    run.engine.load(sorted(pairs[:held]), ordered=True)
    old = list(batched(_keys(pairs[:-held]), min(100, held)))
    run.each(run.engine.replace, old, list(batched(pairs[held:], min(100, held))))
    return sorted(pairs[-held:])


def _mid_move(run: Run) -> list[Pair]:
    """The puts stop before the move can end."""
    pairs = run.pairs[: len(run.pairs) // 2]
    run.engine.load(pairs, ordered=True)
    if isinstance(run.engine, Keystore):
        run.engine.db.new_epoch()
    with run.timed():
        run.engine.lone_puts(_some(pairs, len(pairs) // 200))
    return pairs


def _overtaken(run: Run) -> list[Pair]:
    run.engine.load(run.pairs, ordered=True)
    for pairs in batched(_some(run.pairs, len(run.pairs) * 3 // 100), 100):
        run.engine.commit(pairs)
    pairs = _some(run.pairs[1:], STEPS // 4)
    with run.timed():
        found = run.engine.overtaken_gets(pairs)
    check(run.engine.name, "an overtaken reader", found, [value for _, value in pairs])
    return run.pairs


WORKLOADS: dict[str, Callable[[Run], list[Pair]]] = {
    ASCENDING: _ascending,
    "A sliding window, 100 in and 100 out": _window,
    "A queue that is drained after each batch": _drained_queue,
    "A queue, a commit for each step": _queue,
    "A priority queue, a commit for each step": _priority_queue,
    "Deleting ranges of 5 keys, 100 a commit": _small_ranges,
    "A cache that adds 100 keys and drops 100": _cache,
    "A lone put while a move is under way": _mid_move,
    "A reader that a commit has overtaken": _overtaken,
}


def _run(
    trial: Trial, name: str, kind: type[Keystore | Lmdb], pairs: list[Pair]
) -> tuple[list[float], int]:
    """The times of a workload, and the size of its file."""
    with trial.scratch() as folder:
        with kind(folder, sync=False) as engine:
            run = Run(engine, pairs)
            gc.disable()  # as in all timings: its cost depends on the caller's objects
            try:
                expected = WORKLOADS[name](run)
            finally:
                gc.enable()
            check(kind.name, name, gather(engine.items([b"\0"], len(pairs) + 1)), expected)
        return run.times, kind.file_bytes(folder)


def _bulk_size(trial: Trial, pairs: list[Pair]) -> int:
    with trial.scratch() as folder:
        return bulk_load(Keystore, folder, pairs, True).bytes


def _positions(trial: Trial, column: str, pairs: list[Pair]) -> None:
    with trial.scratch() as folder, Keystore(folder, sync=False) as engine:
        engine.load(pairs, ordered=True)
        run, middle = Run(engine, pairs), len(pairs) // 2
        engine.db.index(pairs[middle][0])
        for turn in range(1, min(50, middle // 100)):
            engine.take_first(100)
            with run.timed():
                found = engine.db.index(pairs[middle][0])
            check(engine.name, POSITION, found, middle - 100 * turn)
    if run.times:
        trial.add(POSITION, column, sum(run.times) / len(run.times) * 1e6)


def ordered(trial: Trial) -> None:
    """Ascending keys, windows, queues and caches, on three shapes of key and at two sizes."""
    if len(trial.among(Keystore, Lmdb)) < 2:
        return
    largest = max(trial.data.size * 10 // 3, 2000)
    for shape, keys in SHAPES.items():
        supply = list(islice(zip(keys(), generated.random_values(), strict=False), largest))
        for pairs in (supply[: max(largest // 10, 1000)], supply):
            column = f"{shape}, {len(pairs):,}"
            for name in WORKLOADS:
                ours, size = _run(trial, name, Keystore, pairs)
                theirs, _ = _run(trial, name, Lmdb, pairs)
                trial.add(name, column, sum(ours) / sum(theirs))
                if name == ASCENDING:
                    trial.add(FILE, column, size / _bulk_size(trial, pairs))
                    trial.add(SLOWEST, column, max(ours) * len(ours) / sum(ours))
            _positions(trial, column, pairs)
