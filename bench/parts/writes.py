"""The time of writes to a bulk-loaded store. The new keys are real ones, held back from the load.

Times are totals, so they include the upkeep that the writes cause.
"""

import random
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bench.engines import Engine, Keystore, Lmdb, Rocks, Sqlite
from bench.generated import Pair
from bench.sets import copies
from bench.timing import batched, check, rotated, seconds, timed
from bench.trial import Trial

BATCHES = "100 puts a commit, sync off, µs a put"
DURABLE_BATCHES = "100 puts a commit, durable, µs a put"
LONE_PUT = "One put a commit, sync off, µs"
DURABLE_PUT = "One put a commit, durable, µs"
MIXED = "90 gets and 10 puts a commit, sync off, µs a commit"
PUT_AND_SEEK = "In one writer, a put and then a seek, µs"
POPITEM = "In one writer, `popitem`, µs"
DELETE_RANGE = "Deleting half of the keys as a range, µs an entry"
SLOWEST = "Slowest commit of 100 puts, sync off, ms"
SLOWEST_DURABLE = "Slowest commit of 100 puts, durable, ms"

STRETCHES = 20  # the engines take so many turns, since a machine's speed wanders
PEERS_SHARE = 10  # of the slower kinds of commit, the peers do one in so many
DURABLE_PUTS = 1000

# Makes one step's calls on an engine, and returns their seconds.
Step = Callable[[Engine, list[Pair]], float]


def held_back(size: int) -> int:
    """At least four times the writes that keystore's log holds for a table of the other keys."""
    return min(size // 4, 4 * 65_536)


def _commit(engine: Engine, pairs: list[Pair]) -> float:
    return seconds(engine.commit, pairs)


def _lone_puts(engine: Engine, pairs: list[Pair]) -> float:
    return seconds(engine.lone_puts, pairs)


class Writes:
    def __init__(self, trial: Trial, stack: ExitStack) -> None:
        self.trial, self.size, self.rng = trial, trial.data.size, random.Random(0)
        self.kinds = trial.among(Keystore, Lmdb, Rocks, Sqlite)
        self.first = self.size - held_back(self.size)
        self.middle = (self.first + self.size) // 2
        self.new = list(trial.data.pairs(self.first, self.size))
        self.old = trial.data.contents(0, self.first)
        self.halfway = {kind: self._write_half(kind, stack) for kind in self.kinds}

    def _loaded(self, kind: type[Engine]) -> Path:
        return self.trial.loaded(kind, 0, self.first).folder

    def _write_half(self, kind: type[Engine], stack: ExitStack) -> Path:
        """A short series starts here. Straight after a load, each put would split a full page."""
        folder = stack.enter_context(self.trial.scratch(self._loaded(kind)))
        with kind(folder, sync=False) as engine:
            for pairs in batched(self.new[: self.middle - self.first], 100):
                engine.commit(pairs)
        return folder

    def _series(
        self, measure: str, step: Step, puts: int, sync: bool, short: dict[type[Engine], int]
    ) -> dict[type[Engine], list[float]]:
        """Write in steps of so many puts, and add the µs for each put. Returns the steps' seconds.

        An engine writes all the new keys, or else as many as `short` says from halfway.
        """
        times: dict[type[Engine], list[float]] = {kind: [] for kind in self.kinds}
        with ExitStack() as folders:
            plans = {}
            for kind in self.kinds:
                if kind in short:
                    original, start = self.halfway[kind], self.middle
                    stop = min(start + short[kind], self.size)
                else:
                    original, start, stop = self._loaded(kind), self.first, self.size
                folder = folders.enter_context(self.trial.scratch(original))
                plans[kind] = folder, self.new[start - self.first : stop - self.first], stop
            with ExitStack() as stack:
                opened = {kind: stack.enter_context(kind(plans[kind][0], sync)) for kind in plans}
                steps = {kind: list(batched(plans[kind][1], puts)) for kind in plans}
                for turn in range(STRETCHES):
                    for kind in rotated(self.kinds, turn):
                        low, high = (len(steps[kind]) * t // STRETCHES for t in (turn, turn + 1))
                        times[kind] += [step(opened[kind], each) for each in steps[kind][low:high]]
            for kind, (folder, pairs, stop) in plans.items():
                self.trial.check(kind, folder, measure, 0, stop)
                unit = puts if measure == MIXED else 1
                self.trial.add(measure, kind.name, sum(times[kind]) / len(pairs) * unit * 1e6)
        return times

    def _draw(self, count: int) -> tuple[list[bytes], list[bytes]]:
        """Loaded keys at random, and their values."""
        keys, values = self.old
        places = self.rng.choices(range(self.first), k=count)
        return copies(map(keys.__getitem__, places)), list(map(values.__getitem__, places))

    def _mixed(self, engine: Engine, pairs: list[Pair]) -> float:
        keys, expected = self._draw(9 * len(pairs))
        elapsed, found = timed(engine.commit, pairs, keys)
        check(engine.name, MIXED, found, expected)
        return elapsed

    def commits(self) -> None:
        share = max(100, len(self.new) // PEERS_SHARE)
        peers = {kind: share for kind in self.kinds if kind is not Keystore}
        unsynced = self._series(BATCHES, _commit, 100, False, {})
        durable = self._series(DURABLE_BATCHES, _commit, 100, True, peers)
        self._series(LONE_PUT, _lone_puts, 100, False, peers)
        self._series(DURABLE_PUT, _lone_puts, 10, True, dict.fromkeys(self.kinds, DURABLE_PUTS))
        self._series(MIXED, self._mixed, 10, False, peers)
        for measure, series in ((SLOWEST, unsynced), (SLOWEST_DURABLE, durable)):
            for kind, times in series.items():
                self.trial.add(measure, kind.name, max(times) * 1e3)

    def _one_writer(
        self, measure: str, method: str, arguments: tuple[Any, ...], expected: Any, change: int
    ) -> None:
        """Time a transaction and its commit, which changes the number of entries by `change`."""
        for kind in self.trial.among(Keystore, Lmdb):
            with self.trial.scratch(self._loaded(kind)) as folder, kind(folder, False) as engine:
                elapsed, found = timed(getattr(engine, method), *arguments)
                after = engine.entries()
            check(kind.name, measure, (found, after), (expected, self.first + change))
            self.trial.add(measure, kind.name, elapsed / abs(change) * 1e6)

    def single_transactions(self) -> None:
        count, size = len(self.new), self.first
        starts, values = self._draw(count)
        found = list(zip(starts, values, strict=True))
        self._one_writer(PUT_AND_SEEK, "put_and_seek", (self.new, starts), found, count)
        last = self.old.items(size - count, size)[::-1]
        self._one_writer(POPITEM, "popitems", (count,), last, -count)
        bounds = self.old.keys[size // 4], self.old.keys[size // 4 + size // 2]
        self._one_writer(DELETE_RANGE, "delete_range", bounds, None, -(size // 2))


def writes(trial: Trial) -> None:
    """Commits of each kind, seeks and pops in a writer, and deleting a range."""
    with ExitStack() as stack:
        workloads = Writes(trial, stack)
        workloads.commits()
        workloads.single_transactions()
