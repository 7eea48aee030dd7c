"""Train a `context` snapshot, and give it its stored form."""

import struct
import zlib
from itertools import accumulate

from keystore._errors import CorruptionError
from keystore.codec._keys.counting import count_levels
from keystore.codec._keys.phases import proposals
from keystore.codec._keys.range_coder import ContextKernel
from keystore.codec._keys.selection import Selection, byte_counts
from keystore.codec._keys.shape import Shape, state_bytes

_MAX_STORED = 250_000  # bytes of snapshot
_MAX_INFLATED = 1 << 22  # more than the largest snapshot needs
_MAX_TABLE = 3 << 20  # bytes of rows: larger ones gain little, and miss the processor's cache
_TRIAL_BYTES = 1 << 17  # of the sample, on which the proposals of phases compete
_MAX_COLUMNS = 254  # of bytes
_SIZE = struct.Struct("<I")


def train(keys: list[bytes], weight: float) -> bytes:
    """The snapshot for a sample in which each key stands for `weight` keys."""
    widths = _column_widths(byte_counts(keys))
    alphabet = [0, *accumulate(widths[:-1])]
    price = 8 / weight
    trial = keys[:: 1 + sum(map(len, keys)) // _TRIAL_BYTES]
    trial_price = price * (len(trial) + 1) / (len(keys) + 1)
    phases = min(
        proposals(trial, alphabet), key=lambda p: Selection(trial, widths, p, trial_price).bits
    )
    selection = Selection(keys, widths, phases, price)
    states = _MAX_TABLE // state_bytes(len(widths) + 1)
    while True:
        stored = selection.shape(states)
        shape = Shape(stored)
        snapshot = join([stored, count_levels(shape, keys)])
        if len(snapshot) <= _MAX_STORED:
            return snapshot
        states = shape.states * _MAX_STORED // len(snapshot) * 7 // 8


def load(snapshot: bytes) -> ContextKernel:
    return ContextKernel(*parts(snapshot))


def join(sections: list[bytes]) -> bytes:
    """The inverse of `parts`."""
    shape, levels = map(_deflate, sections)
    return _SIZE.pack(len(shape)) + shape + levels


def parts(snapshot: bytes) -> tuple[bytes, bytes]:
    """A snapshot's shape and levels."""
    split = _SIZE.size + int.from_bytes(snapshot[: _SIZE.size], "little")
    return _inflate(snapshot[_SIZE.size : split]), _inflate(snapshot[split:])


def _column_widths(counts: list[int]) -> list[int]:
    """Give each common byte a column, and each run of rare bytes one between them."""
    rare = sum(counts) // 50_000
    widths: list[int] = []
    for byte, count in enumerate(counts):
        if byte and count <= rare and counts[byte - 1] <= rare:
            widths[-1] += 1
        else:
            widths.append(1)
    while len(widths) > _MAX_COLUMNS:
        edges = [0, *accumulate(widths)]
        i = min(range(len(widths) - 1), key=lambda i: sum(counts[edges[i] : edges[i + 2]]))
        widths[i : i + 2] = [widths[i] + widths[i + 1]]
    return widths


def _deflate(data: bytes) -> bytes:
    # Z_FILTERED ignores short repeats. Among counts they are chance, and cost more than they save.
    stream = zlib.compressobj(5, zlib.DEFLATED, -15, 6, zlib.Z_FILTERED)
    return stream.compress(data) + stream.flush()


def _inflate(data: bytes) -> bytes:
    stream = zlib.decompressobj(-15)
    try:
        inflated = stream.decompress(data, _MAX_INFLATED)
    except zlib.error as error:
        raise CorruptionError(f"key snapshot: {error}") from None
    if not stream.eof or stream.unused_data:
        raise CorruptionError("key snapshot: a section has the wrong length")
    return inflated
