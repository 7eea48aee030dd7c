"""What the workers tell each other outside the store, in memory that they share."""

import mmap
from contextlib import contextmanager

_SEATS = 16


class Board:
    """Each thread has a seat, and writes only that seat's numbers. So no lock is needed."""

    def __init__(self, path):
        self._path, size = path, 8 * (3 * _SEATS + 1)
        if not path.exists():
            path.write_bytes(bytes(size))
        with open(path, "r+b") as file:
            numbers = memoryview(mmap.mmap(file.fileno(), size)).cast("q")
        self.seen = numbers[:_SEATS]  # the last commit that it made or read
        self.begun = numbers[_SEATS : 2 * _SEATS]  # the last that it set out to make
        self.made = numbers[2 * _SEATS : 3 * _SEATS]  # how many of its commits have returned
        self._goal = numbers[3 * _SEATS :]

    def __reduce__(self):
        return Board, (self._path,)

    def run_until(self, n):
        self._goal[0] = n

    def is_running(self):
        return max(self.seen) < self._goal[0]

    @contextmanager
    def stopping_all_on_failure(self):
        try:
            yield
        except BaseException:
            self.run_until(0)
            raise

    def oldest(self):
        """No read that begins after this call may see an earlier commit."""
        return max(self.seen)

    def newest(self):
        """No read that ended before this call can have seen a later commit."""
        return max(self.begun)
