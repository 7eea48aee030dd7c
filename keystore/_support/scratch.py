"""Temporary storage for a write that outgrows memory."""

from __future__ import annotations

import marshal
import os
from collections.abc import Iterator
from typing import IO, Any

from keystore._errors import Error

_IN_MEMORY = 4 << 20


class Scratch:
    """A log of bytes, in memory while it is small, and then in a nameless file in `folder`.

    The store's own folder serves, because /tmp is often memory. The file goes with the process.
    """

    def __init__(self, folder: str) -> None:
        self.size = 0
        self._folder = folder
        self._file: IO[bytes] | None = None
        self._tail = bytearray()

    def write(self, data: bytes) -> int:
        """Add bytes, and return their offset."""
        offset = self.size
        if len(self._tail) + len(data) <= _IN_MEMORY:
            self._tail += data
        else:
            self._spill(self._tail, data)
            self._tail = bytearray()
        self.size += len(data)
        return offset

    def read(self, offset: int, size: int) -> bytes:
        """Read within what one call of `write` added."""
        start = offset - (self.size - len(self._tail))
        if self._file is None or start >= 0:
            return bytes(self._tail[start : start + size])
        data = os.pread(self._file.fileno(), size, offset)
        if len(data) != size:
            raise Error(f"{self._folder}: a temporary file ends early")
        return data

    def add(self, item: Any) -> None:
        """Add a tuple of bytes and numbers, for `items` to read."""
        data = marshal.dumps(item)
        self.write(len(data).to_bytes(8, "little"))
        self.write(data)

    def items(self, start: int, stop: int) -> Iterator[Any]:
        while start < stop:
            size = int.from_bytes(self.read(start, 8), "little")
            yield marshal.loads(self.read(start + 8, size))
            start += 8 + size

    def _spill(self, *pieces: bytes | bytearray) -> None:
        import tempfile  # slow to import, and most processes never get here

        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            for piece in pieces:
                rest = memoryview(piece)
                while rest:
                    rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise Error(
                f"{self._folder}: cannot write a temporary file; is the disk full? ({error})"
            ) from error

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
