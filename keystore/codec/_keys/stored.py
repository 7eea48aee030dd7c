"""The stored form of a `context` snapshot: its shape and its levels, each deflated."""

import zlib

from keystore._support.inflating import inflate
from keystore._support.steps import Steps

_SIZE_BYTES = 4
_PIECE = 1 << 15  # bytes that are deflated in one step


def join(shape: bytes, levels: bytes) -> Steps[bytes]:
    """The inverse of `parts`."""
    first = yield from _deflate(shape)
    second = yield from _deflate(levels)
    return len(first).to_bytes(_SIZE_BYTES, "little") + first + second


def parts(snapshot: bytes) -> tuple[bytes, bytes]:
    """A snapshot's shape and levels."""
    split = _SIZE_BYTES + int.from_bytes(snapshot[:_SIZE_BYTES], "little")
    shape, levels = snapshot[_SIZE_BYTES:split], snapshot[split:]
    return inflate(shape, "key snapshot"), inflate(levels, "key snapshot")


def _deflate(data: bytes) -> Steps[bytes]:
    # Z_FILTERED ignores short repeats. Among counts they are chance, and cost more than they save.
    stream = zlib.compressobj(5, zlib.DEFLATED, -15, 6, zlib.Z_FILTERED)
    pieces = []
    for start in range(0, len(data), _PIECE):
        pieces.append(stream.compress(data[start : start + _PIECE]))
        yield 30 * min(len(data) - start, _PIECE) + 20_000
    return b"".join(pieces) + stream.flush()
