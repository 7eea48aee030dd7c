"""Reading what is left of a log.

Operations run on from one record into the next. So after a lost record, nothing says where the
next operation starts. Reading from a wrong place soon meets a code that no key has, or falls into
step with the true operations. So all places are tried at once, until only one reading is left.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator

from keystore._admin.salvage.recognise import is_sound
from keystore._blocks.entries import INLINE, MAX_INLINE, Entries
from keystore._errors import CorruptionError
from keystore._log.log import operation_at, waiting_after
from keystore._log.stream import BODY
from keystore._storage.transaction import StorageTransaction
from keystore._tables import layout
from keystore._tables.epoch import Epoch

_WINDOW = 1024  # bytes within which the next operation starts, unless a code is very long
# A very long code can mislead the search, so this many operations after its result are left out.
_DISTRUSTED = 6


def waiting(
    scratch: StorageTransaction, epoch: Epoch, start: int | None, end: int | None
) -> tuple[Entries, bool]:
    """The writes that wait in a log, and whether all of it could be read.

    `start` is the offset of an operation at or before the log's start, and `end` is its end.
    """
    stream, is_whole = b"", start == end is not None
    for offset, data in _stretches(scratch, epoch, start or 0, end):
        knows_start = offset == start or (offset == 0 and not start)
        readable = _operations(epoch, data, 0 if knows_start else _first_operation(epoch, data))
        is_whole = knows_start and offset + len(readable) == end
        stream += readable
    return waiting_after(stream), is_whole


def _stretches(
    scratch: StorageTransaction, epoch: Epoch, start: int, end: int | None
) -> Iterator[tuple[int, bytes]]:
    """The offset and the bytes of each unbroken part of the stream."""
    prefix, cursor = layout.log_prefix(epoch.run.number), scratch.cursor
    key, offset, data = prefix + b"\xff" * 9, 0, bytearray()
    while (found := cursor.before(key)) and found[0].startswith(prefix):
        key, record = found
        at = (2**64 - 1 - int.from_bytes(key[len(prefix) :], "big")) * BODY
        body = record[4:][max(start - at, 0) : None if end is None else max(end - at, 0)]
        if not body or not is_sound(key, record):
            continue
        if max(at, start) != offset + len(data):
            if data:
                yield offset, bytes(data)
            offset, data = max(at, start), bytearray()
        data += body
    if data:
        yield offset, bytes(data)


def _next(epoch: Epoch, data: bytes, at: int) -> tuple[int, bool] | None:
    """Where the operation at an offset ends, and if it has a code. None if it makes no sense."""
    if (operation := operation_at(data, at)) is None:
        return None
    end, code, value = operation
    if code is None:
        return end, False
    one = Entries()
    one.add(code, b"", INLINE)
    return (end, True) if len(value) <= MAX_INLINE and are_codes(epoch, one) else None


def are_codes(epoch: Epoch, entries: Entries) -> bool:
    """Whether each is exactly the code of some key. Other bytes seldom are."""
    try:
        raw = entries.decoded(epoch.kernel)
    except CorruptionError:
        return False
    return raw.encoded(epoch.kernel, epoch.fewest_bits, 0, len(raw)).has_keys_of(entries)


def _first_operation(epoch: Epoch, data: bytes) -> int:
    """An offset at which an operation surely starts, or the end."""
    readings = list(range(_WINDOW))
    while len(readings) > 1 or (readings and readings[0] < _WINDOW):
        at = heapq.heappop(readings)
        step = None if readings[:1] == [at] else _next(epoch, data, at)
        # An operation that names a range has no code to check, so any bytes can pass for one. A
        # long one is dropped, since it would keep a false reading alive until its end.
        if step and (step[1] or step[0] - at <= _WINDOW):
            heapq.heappush(readings, step[0])
    at, seen = readings[0] if readings else len(data), 0
    while seen < _DISTRUSTED:
        if (step := _next(epoch, data, at)) is None:
            return len(data)
        at, seen = step[0], seen + step[1]
    return at


def _operations(epoch: Epoch, data: bytes, start: int) -> bytes:
    """The whole operations from `start` on."""
    at = start
    while step := _next(epoch, data, at):
        at = step[0]
    return data[start:at]
