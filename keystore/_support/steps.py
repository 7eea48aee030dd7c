"""Long computations that can be put down and taken up again.

Such a computation is a generator. Every millisecond or so it yields the *work* that it has just
done, and at the end it returns its result. Work is counted, never timed, so the same input always
takes the same steps. Its unit is about a nanosecond of a current processor.
"""

from collections.abc import Generator
from typing import TypeVar

T = TypeVar("T")

Steps = Generator[int, None, T]

STEP = 1_000_000  # the work that a computation aims to do between two yields


def finish(steps: Steps[T]) -> T:
    """Take all steps now. Other threads and signal handlers run between them."""
    while True:
        try:
            next(steps)
        except StopIteration as end:
            result: T = end.value
            return result


def pause() -> None:
    """A kernel's long loop calls this: entering Python lets other threads and signals in."""
