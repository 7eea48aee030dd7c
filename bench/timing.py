"""The loops that drive every engine, and the check of what it returns."""

import gc
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, TypeVar

from bench.engines import Runs

T = TypeVar("T")


class WrongDataError(Exception):
    """An engine returned something other than what was stored."""


def rotated(engines: Sequence[T], turn: int) -> list[T]:
    """So that a different engine is first in each round."""
    first = turn % len(engines) if engines else 0
    return [*engines[first:], *engines[:first]]


def batched(items: Iterable[T], size: int) -> Iterator[list[T]]:
    source = iter(items)
    while batch := list(islice(source, size)):
        yield batch


def timed(action: Callable[..., T], *arguments: Any) -> tuple[float, T]:
    """The wall time in seconds, and the result.

    As in `timeit`, the collector is off: its cost depends on the caller's objects.
    """
    gc.disable()
    try:
        start = time.perf_counter()
        result = action(*arguments)
        return time.perf_counter() - start, result
    finally:
        gc.enable()


def seconds(action: Callable[..., object], *arguments: Any) -> float:
    return timed(action, *arguments)[0]


def drain(runs: Runs) -> None:
    discard = deque(maxlen=0).extend
    for run in runs:
        discard(run)


def gather(runs: Runs) -> list[Any]:
    return list(chain.from_iterable(runs))


def check(engine: str, measure: str, found: object, expected: object) -> None:
    if found != expected:
        raise WrongDataError(f"{engine} returned wrong data in: {measure}")
