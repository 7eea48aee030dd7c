"""The keys of the entries that have expired but are still stored, in key order.

The index of deadlines has them in the order of time. A count or a position needs to know how many
lie below some key, so a process sorts them in memory, and keeps them for as long as the commit.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from math import isqrt
from typing import NamedTuple


class SortedKeys(NamedTuple):
    """The keys that the index has below `bound`.

    Those that expired lately are kept apart, so that the clock's advance does not sort them all.
    """

    bound: bytes
    older: list[bytes]
    newer: list[bytes]

    def below(self, key: bytes) -> int:
        return bisect_left(self.older, key) + bisect_left(self.newer, key)

    @property
    def size(self) -> int:
        return len(self.older) + len(self.newer)


class ExpiredKeys:
    """Threads that read share one, so only a writer changes a `SortedKeys` once it is made."""

    def __init__(self) -> None:
        self._known = SortedKeys(b"", [], [])
        self._scanned = 0

    def prefers_scan(self, entries: int, expired: int) -> bool:
        """Whether to count a range by reading its `entries`, instead of sorting the expired keys.

        Reading is chosen until all such reads together have cost as much as that sort.
        """
        if self._known.size or self._scanned + entries > expired:
            return False
        self._scanned += entries
        return True

    def up_to(
        self, bound: bytes, count: int, read: Callable[[bytes, bytes], list[bytes]]
    ) -> SortedKeys:
        """The `count` keys below `bound` in the index, of which `read` gives any range."""
        known = self._known
        if known.size == count:
            return known
        if known.size > count:  # another thread has a later moment, or the clock was set back
            live = set(read(bound, known.bound))
            older, newer = ([key for key in keys if key not in live] for keys in known[1:])
        else:
            older, newer = known.older, sorted(known.newer + read(known.bound, bound))
            if len(newer) > 8 * isqrt(len(older)):
                older, newer = sorted(older + newer), []
        self._known = known = SortedKeys(bound, older, newer)
        return known

    def discard(self, key: bytes) -> None:
        """A writer has replaced or deleted an expired entry."""
        for keys in self._known[1:]:
            at = bisect_left(keys, key)
            if keys[at : at + 1] == [key]:
                del keys[at]
