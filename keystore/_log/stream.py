"""A log's bytes in the store: one stream, cut into sealed records that each fill a page.

Record i holds the bytes from offset i * BODY. Only the last can be shorter, and it grows by being
written again. Keys count down, so the last record lies near the tables' records: a small commit
changes both, and often finds them in one page of the file.
"""

from __future__ import annotations

from keystore._errors import CorruptionError
from keystore._storage.cursor import Cursor
from keystore._storage.records import PAGE, Records
from keystore._support.seal import seal, unseal

BODY = PAGE - 4

_LAST_INDEX = (1 << 64) - 1


class Stream:
    def __init__(self, prefix: bytes, where: str) -> None:
        self._prefix = prefix
        self.what = f"{where}: the log"

    def _key(self, index: int) -> bytes:
        return self._prefix + (_LAST_INDEX - index).to_bytes(8, "big")

    def _body(self, cursor: Cursor, key: bytes, size: int) -> bytes:
        body = unseal(key, cursor.get(key), self.what)
        if len(body) != size:
            raise CorruptionError(f"{self.what} has a record of the wrong length")
        return body

    def read(self, cursor: Cursor, start: int, end: int) -> bytes:
        """The bytes from an offset to `end`, where the stream must end."""
        bodies = [
            self._body(cursor, self._key(index), min(end - index * BODY, BODY))
            for index in indexes(start, end)
        ]
        return b"".join(bodies)[start % BODY :]

    def append(self, records: Records, offset: int, data: bytes, start: int) -> None:
        """Add bytes at the stream's end, leaving out the records that lie wholly before `start`."""
        index, held = divmod(offset, BODY)
        if held:
            data = self._body(records.cursor, self._key(index), held) + data
        for at in range(max(start // BODY - index, 0) * BODY, len(data), BODY):
            key = self._key(index + at // BODY)
            records.put(key, seal(key, data[at : at + BODY]))

    def drop_before(self, records: Records, start: int) -> None:
        """Delete the records that lie wholly before an offset."""
        records.delete_range(self._key(start // BODY) + b"\0", self._key(0) + b"\0")

    def erase(self, records: Records) -> None:
        records.delete_range(self._prefix, self._key(0) + b"\0")


def indexes(start: int, end: int) -> range:
    """Of the records that hold the bytes from `start` to `end`."""
    return range(start // BODY, (end - 1) // BODY + 1) if start < end else range(0)
