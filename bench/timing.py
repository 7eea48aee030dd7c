"""The one loop that drives every engine, and the check of what it returns."""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar

from bench.engines import Runs

T = TypeVar("T")

Samples = dict[str, dict[str, list[float]]]  # by measure, and then by engine


class WrongDataError(Exception):
    """An engine returned something other than what was stored."""


def add(samples: Samples, measure: str, engine: str, value: float) -> None:
    samples.setdefault(measure, {}).setdefault(engine, []).append(value)


def interleaved(engines: Sequence[T], repeats: int) -> Iterator[T]:
    """Each engine in turn, with a different one first in each repeat."""
    for repeat in range(repeats):
        first = repeat % len(engines)
        yield from [*engines[first:], *engines[:first]]


def seconds(action: Callable[..., object], *arguments: Any) -> float:
    """Wall time. As in `timeit`, the collector is off: its cost depends on the caller's objects."""
    gc.disable()
    try:
        start = time.perf_counter()
        action(*arguments)
        return time.perf_counter() - start
    finally:
        gc.enable()


def drain(runs: Runs) -> None:
    discard = deque(maxlen=0).extend
    for run in runs:
        discard(run)


def gather(runs: Runs) -> list[Any]:
    return list(chain.from_iterable(runs))


def check(engine: str, measure: str, found: object, expected: object) -> None:
    if found != expected:
        raise WrongDataError(f"{engine} returned wrong data in: {measure}")
