"""Telling a caller how far a long job has come."""

from collections.abc import Callable

Callback = Callable[[int, int], object]  # progress(done, total), in entries


class Progress:
    def __init__(self, callback: Callback | None, total: int) -> None:
        self._callback = callback
        self._done, self.total = 0, total

    def advance(self, entries: int) -> None:
        self._done += entries
        self.total = max(self.total, self._done)  # others may write meanwhile
        if self._callback is not None:
            self._callback(self._done, self.total)

    def finish(self) -> None:
        self.advance(max(0, self.total - self._done))
