"""Reads, in rounds that take the engines in turn. Every answer is checked against sorted lists."""

import random
import time
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from bench import process
from bench.engines import Engine, Keystore, Lmdb, Rocks, RocksSmall, Runs, Sqlite
from bench.generated import SCRAMBLE
from bench.sets import LMDB_MAX_KEY, Contents, copies
from bench.timing import batched, check, drain, gather, rotated, seconds, timed
from bench.trial import Trial, bring_into_cache

SEEK_ITEMS = 20
BATCH_KEYS = 1000
WARMING_SECONDS = 0.2

GET = "Get in a transaction, µs"
LONE_GET = "Get, a transaction for each, µs"
MANY = "`get_many`, µs a key"
SKEWED = "Get, Zipf's distribution, µs"
MISSING = "Get of a missing key, µs"
SEEK = f"Seek and read {SEEK_ITEMS} items, µs"
ITEMS = "Scan of items, µs an item"
VALUES = "Scan of values, µs a value"
COUNT = "`count` of a tenth of the keys, µs"
PEEKITEM = "`peekitem`, µs"
INDEX = "`index`, µs"
OPEN = "Open and first get, ms"
FIRST_GETS = "Get, the first 1,000 after opening, µs"

POSITIONS = (PEEKITEM, INDEX, COUNT)
METHODS = {
    GET: "gets",
    LONE_GET: "lone_gets",
    MANY: "batched_gets",
    SKEWED: "gets",
    MISSING: "gets",
    SEEK: "items",
    ITEMS: "items",
    VALUES: "values",
    COUNT: "counts",
    PEEKITEM: "peekitems",
    INDEX: "indexes",
}

Stores = dict[type[Engine], Path]


class Round(NamedTuple):
    method: str
    arguments: tuple[Any, ...]
    expected: list[Any]
    operations: int

    def runs(self, engine: Engine) -> Runs:
        return getattr(engine, self.method)(*self.arguments)


class Questions:
    """Makes the rounds. No key is drawn twice, except by Zipf's distribution."""

    def __init__(self, contents: Contents, repeats: int, operations: int) -> None:
        self.contents, self.size, self.repeats = contents, len(contents.keys), repeats
        self.rng = random.Random(0)
        self.gets = max(1, min(operations, self.size // (8 * repeats)))
        self.scanned = max(1, min(10 * operations, self.size // repeats))
        self._drawn: set[int] = set()

    def draw(self, count: int, below: int | None = None) -> list[int]:
        """Places in key order."""
        below, places = below or self.size, []
        if len(self._drawn) + count > 0.9 * below:  # a tiny set has run out
            self._drawn.clear()
        while len(places) < count:
            if (place := self.rng.randrange(below)) not in self._drawn:
                self._drawn.add(place)
                places.append(place)
        return places

    def absent(self) -> bytes:
        """A key like the others but not among them: the head of one, and the tail of another."""
        keys = self.contents.keys
        head, tail = self.rng.choices(keys, k=2)
        key = (head[: len(head) // 2] + tail[len(tail) // 2 :])[: LMDB_MAX_KEY - 8]
        while keys[min(bisect_left(keys, key), len(keys) - 1)] == key:
            key += bytes([self.rng.choice(tail)])
        return key

    def round(self, measure: str, turn: int, count: int | None = None) -> Round:
        keys, values = self.contents
        method, size = METHODS[measure], self.size
        if measure in (ITEMS, VALUES):
            start, length = turn * (size // self.repeats), self.scanned
            stop = start + length
            expected = self.contents.items(start, stop) if measure == ITEMS else values[start:stop]
            return Round(method, ([keys[start]], length), expected, length)
        if measure == COUNT:
            width = size // 10
            places = self.draw(count or 1, size - width)
            bounds = [(keys[place], keys[place + width]) for place in places]
            return Round(method, (bounds,), [width] * len(bounds), len(bounds))
        if measure == MISSING:
            asked = [self.absent() for _ in range(self.gets)]
            return Round(method, (asked,), [None] * len(asked), len(asked))

        if measure == SKEWED:  # the chance of the rank r is about proportional to 1 / r
            places = [int(size ** self.rng.random()) * SCRAMBLE % size for _ in range(self.gets)]
        else:
            places = self.draw(count or max(1, self.gets // (5 if measure == SEEK else 1)))
        asked = copies(keys[place] for place in places)
        if measure == SEEK:
            items = chain.from_iterable(self.contents.items(p, p + SEEK_ITEMS) for p in places)
            return Round(method, (asked, SEEK_ITEMS), list(items), len(asked))
        if measure == PEEKITEM:
            return Round(method, (places,), [(keys[p], values[p]) for p in places], len(asked))
        expected = places if measure == INDEX else [values[place] for place in places]
        arguments = list(batched(asked, BATCH_KEYS)) if measure == MANY else asked
        return Round(method, (arguments,), expected, len(asked))


def questions_on(trial: Trial, contents: Contents) -> Questions:
    return Questions(contents, trial.settings.repeats, trial.settings.operations)


def _warm(engines: list[Engine], questions: Questions, measure: str) -> int:
    """Ask keystore for positions. Returns the calls for a round: fewer, if they are slow."""
    ours = [engine for engine in engines if isinstance(engine, Keystore)]
    calls, spent = 0, 0.0
    while calls < max(1, questions.gets // 10) and spent < WARMING_SECONDS:
        asked = questions.round(measure, 0, 1)
        elapsed = sum(seconds(drain, asked.runs(engine)) for engine in ours)
        spent += elapsed if calls else 0  # the first call may have to build an index
        calls += 1
    return calls


def read(trial: Trial, stores: Stores, questions: Questions, measures: Iterable[str]) -> None:
    """Only files and positions are warmed. Each round is asked again, untimed, to check it."""
    for folder in stores.values():
        bring_into_cache(folder)
    with ExitStack() as stack:
        opened = [stack.enter_context(kind(folder)) for kind, folder in stores.items()]
        for measure in measures:
            able = [engine for engine in opened if engine.supports(METHODS[measure])]
            count = _warm(able, questions, measure) if measure in POSITIONS else None
            for turn in range(trial.settings.repeats):
                shared = questions.round(measure, turn, count)
                for engine in rotated(able, turn):
                    walks = measure == COUNT and not isinstance(engine, Keystore)
                    asked = questions.round(measure, turn, 1) if walks else shared
                    elapsed = seconds(drain, asked.runs(engine))
                    found = gather(asked.runs(engine))
                    if measure == MANY and isinstance(engine, Lmdb):
                        found = [value for _, value in found]
                    check(engine.name, measure, found, asked.expected)
                    trial.add(measure, engine.name, elapsed / asked.operations * 1e6)


def first_gets(kind: type[Engine], folder: Path, keys: list[bytes]) -> tuple[float, float, Any]:
    """The seconds to open and get one key, the seconds to get the others, and the values."""
    first, rest = keys[:1], keys[1:]
    start = time.perf_counter()
    with kind(folder) as engine:
        found = gather(engine.gets(first))
        opening = time.perf_counter() - start
        reading, others = timed(gather, engine.gets(rest))
    return opening, reading, found + others


def open_afresh(trial: Trial, stores: Stores, questions: Questions) -> None:
    """Each time in a new process."""
    for folder in stores.values():
        bring_into_cache(folder)
    for turn in range(trial.settings.repeats):
        asked = questions.round(GET, turn, 1 + min(1000, questions.gets))
        for kind in rotated(list(stores), turn):
            result, _ = process.call(first_gets, kind, stores[kind], *asked.arguments)
            opening, reading, found = result
            check(kind.name, OPEN, found, asked.expected)
            trial.add(OPEN, kind.name, opening * 1e3)
            trial.add(FIRST_GETS, kind.name, reading / (asked.operations - 1) * 1e6)


def reads(trial: Trial) -> None:
    """Gets, seeks, scans, counts and opening, after a bulk load."""
    kinds = trial.among(Keystore, Lmdb, Rocks, RocksSmall, Sqlite)
    stores = {kind: trial.loaded(kind).folder for kind in kinds}
    questions = questions_on(trial, trial.data.contents(0, trial.data.size))
    read(trial, stores, questions, [m for m in METHODS if m not in (PEEKITEM, INDEX)])
    open_afresh(trial, stores, questions)
