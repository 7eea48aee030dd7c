"""The ranges of raw keys within which a table's entries may be lost."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from keystore._admin.salvage.report import KeyRange

_MAX_RANGES = 4096  # beyond which neighbours are joined
_LAST = b"\xff" * 65536  # above every key


class Losses:
    def __init__(self) -> None:
        self._ranges: list[tuple[bytes, bytes]] = []  # with both bounds
        self._last = b""  # the key that a pass through the pages has reached
        self._is_open = False

    def __bool__(self) -> bool:
        return bool(self._ranges)

    def add(self, start: bytes | None, stop: bytes | None) -> None:
        self._ranges.append((start or b"", _LAST if stop is None else stop))
        if len(self._ranges) > 2 * _MAX_RANGES:
            joined = self._joined()
            step = -(-len(joined) // _MAX_RANGES)
            groups = (joined[i : i + step] for i in range(0, len(joined), step))
            self._ranges = [(group[0][0], group[-1][1]) for group in groups]

    def begin(self) -> None:
        """Entries are lost between the last key that was passed and the next."""
        self._is_open = True

    def pass_over(self, first: bytes, last: bytes) -> None:
        if self._is_open:
            self.add(self._last, first)
        self._last, self._is_open = last, False

    def restart(self) -> None:
        """End a pass through the keys, so that another can begin."""
        if self._is_open:
            self.add(self._last, None)
        self._last, self._is_open = b"", False

    def _joined(self) -> list[tuple[bytes, bytes]]:
        joined: list[tuple[bytes, bytes]] = []
        for start, stop in sorted(self._ranges):
            if joined and start <= joined[-1][1]:
                start, earlier = joined.pop()
                stop = max(stop, earlier)
            joined.append((start, stop))
        return joined

    def ranges(self, unpack: Callable[[bytes], Any]) -> list[KeyRange]:
        return [
            {
                "start": unpack(start) if start else None,
                "stop": None if stop == _LAST else unpack(stop),
            }
            for start, stop in self._joined()
        ]
