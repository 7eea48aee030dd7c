"""Temporary storage for a write that outgrows memory."""

from __future__ import annotations

import errno
import marshal
from collections.abc import Iterator
from io import FileIO
from typing import Any

from keystore._errors import DiskFullError, Error
from keystore._storage import system

_IN_MEMORY = 4 << 20


class Scratch:
    """A log of bytes, in memory while it is small, and then in a nameless file in `folder`.

    The store's own folder serves, because /tmp is often memory. The file goes with the process.
    """

    _file: FileIO | None = None  # also if Ctrl-C cuts `__init__` short

    def __init__(self, folder: str) -> None:
        self.size = 0
        self._folder = folder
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
        data = system.read_at(self._file.fileno(), size, offset)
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
        try:
            if self._file is None:
                self._file = FileIO(system.nameless_file(self._folder), "r+")
            offset = self.size - len(self._tail)  # an earlier write may have failed half way
            for piece in pieces:
                system.write_at(self._file.fileno(), piece, offset)
                offset += len(piece)
        except OSError as error:
            failure = f"{self._folder}: cannot write a temporary file"
            if error.errno in DiskFullError._CODES:
                raise DiskFullError(
                    f"{failure}; the disk is full ({error})", error.errno
                ) from error
            hint = "; see ulimit -n" if error.errno == errno.EMFILE else ""
            raise Error(f"{failure}{hint} ({error})") from error

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    __del__ = close
