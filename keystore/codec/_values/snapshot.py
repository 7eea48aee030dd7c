"""Value compression for the store: each value is coded alone, from an epoch's snapshot.

A stored value takes one of three forms, so that its raw length can be read without decoding:

    (nothing)                    the empty value
    0x00, the value              a value that would not shrink
    LEB128(raw length), body     any other; the body is the coder's

A snapshot is: version (1 byte), spec, a line feed, the coder's payload, CRC-32 of all that.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

from keystore._errors import CorruptionError, InvalidError
from keystore._support.buffer import read_varint, varint
from keystore.codec._coders.coder import NAMES, Coder, from_spec, primed_model, to_spec
from keystore.codec._coders.model import count_bytes
from keystore.codec._codewords import BitWriter
from keystore.codec._values import zstd

_VERSION = 1
_MAX_VALUE = 2**30
# A snapshot's counts are scaled down to about this sum. With a smaller sum a coder would adapt to
# each value sooner, but the counts of rare bytes would be rounded more coarsely.
_PRIOR_WEIGHT = 2**14


class _Body(Protocol):
    """Codes the part of a stored value that follows its length."""

    def compress(self, value: bytes, limit: int) -> bytes | None:
        """May give up, and return None, once the result is sure to pass `limit` bytes."""

    def decompress(self, body: bytes, length: int) -> bytes:
        """Returns exactly `length` bytes, or raises `CorruptionError`."""


@dataclass(frozen=True)
class ValueSnapshot:
    """A frozen model of a table's values. Safe to share between threads."""

    spec: str
    _payload: bytes = field(repr=False)
    _body: _Body = field(repr=False, compare=False)

    def encode(self, value: bytes) -> bytes:
        """The stored form: shorter than the value, or one byte longer."""
        if not value:
            return b""
        if len(value) > _MAX_VALUE:
            raise InvalidError(f"a value of {len(value):,} bytes is over the limit of 1 GiB")
        header = varint(len(value))
        limit = len(value) - len(header) - 1
        body = self._body.compress(bytes(value), limit) if limit > 0 else None
        return b"\0" + value if body is None or len(body) > limit else header + body

    def decode(self, stored: bytes) -> bytes:
        """The inverse of `encode`. Raises `CorruptionError` where damage shows."""
        if not stored:
            return b""
        if stored[0] == 0 and len(stored) > 1:
            return stored[1:]
        length, start = _checked_varint(stored, 0)
        if not len(stored) < length <= _MAX_VALUE:
            raise CorruptionError(f"a value of {len(stored):,} stored bytes claims {length:,}")
        return self._body.decompress(stored[start:], length)

    def to_bytes(self) -> bytes:
        data = bytes([_VERSION]) + self.spec.encode("ascii") + b"\n" + self._payload
        return data + _checksum(data)


class _Primed:
    """One of the paper's coders, started from 256 counts. The payload is those, in LEB128."""

    def __init__(self, coder: Coder, payload: bytes) -> None:
        counts, position = [], 0
        for _ in range(256):
            count, position = _checked_varint(payload, position)
            counts.append(count)
        if position != len(payload):
            raise CorruptionError("a value snapshot has more than 256 counts")
        self._model = primed_model(coder, counts)

    @staticmethod
    def train(sample: Sequence[bytes]) -> bytes:
        counts = count_bytes(b"".join(sample))
        total = max(sum(counts), _PRIOR_WEIGHT)
        scaled = [
            count and max(1, (count * _PRIOR_WEIGHT + total // 2) // total) for count in counts
        ]
        return b"".join(map(varint, scaled))

    def compress(self, value: bytes, limit: int) -> bytes | None:
        writer = BitWriter()
        if not self._model.copy().write(value, writer, limit):
            return None
        writer.pad()
        return writer.take()

    def decompress(self, body: bytes, length: int) -> bytes:
        value, position = self._model.copy().read(body, 0, 8 * len(body), length)
        spare = 8 * len(body) - position
        if len(value) != length or spare > 7 or body[-1] & ((1 << spare) - 1):
            raise CorruptionError(f"a stored value does not decode to its {length:,} bytes")
        return value


def describe(value_codec: str | Coder) -> str:
    """Check a `value_codec=` argument, and return the spec that the store keeps for it."""
    if isinstance(value_codec, Coder):
        return to_spec(value_codec)
    if not isinstance(value_codec, str):
        raise TypeError(f"value_codec must be a name or a Coder, not {type(value_codec).__name__}")
    names = ("none", *NAMES, "zstd")
    if value_codec not in names:
        raise InvalidError(f"unknown value_codec {value_codec!r}; choose from {', '.join(names)}")
    if value_codec == "zstd":
        zstd.library()
    return value_codec


def resolve(spec: str) -> str | Coder:
    """The inverse of `describe`: a name, or a coder if any option is off its default."""
    return spec if spec in ("none", *NAMES, "zstd") else from_spec(spec)


def train(spec: str, sample: Sequence[bytes]) -> ValueSnapshot:
    """A snapshot for values like those of the sample, which may be empty."""
    return _snapshot(spec, zstd.train(sample) if spec == "zstd" else _Primed.train(sample))


def load(data: bytes) -> ValueSnapshot:
    """The inverse of `ValueSnapshot.to_bytes`. Needs no zstandard, even for a zstd snapshot."""
    data, checksum = data[:-4], data[-4:]
    if not data or checksum != _checksum(data):
        raise CorruptionError("a value snapshot fails its checksum")
    if data[0] != _VERSION:
        raise CorruptionError(f"a value snapshot has version {data[0]}; this keystore reads 1")
    spec, _, payload = data[1:].partition(b"\n")
    try:
        return _snapshot(spec.decode("ascii"), payload)
    except ValueError as error:
        raise CorruptionError(f"a value snapshot is unreadable: {error}") from None


def _snapshot(spec: str, payload: bytes) -> ValueSnapshot:
    body = zstd.Dictionary(payload) if spec == "zstd" else _Primed(from_spec(spec), payload)
    return ValueSnapshot(spec, payload, body)


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4, "little")


def _checked_varint(data: bytes, start: int) -> tuple[int, int]:
    number, end = read_varint(data, start)
    if number < 0:
        raise CorruptionError("a number in a stored value or its snapshot is cut short or too long")
    return number, end
