"""The public face of the two key codecs."""

from __future__ import annotations

import _random  # the generator of `random`, which is slow to import
import zlib
from collections.abc import Iterable
from typing import Literal

from keystore._errors import CorruptionError, Error, InvalidError
from keystore._support.buffer import as_bytes
from keystore._support.steps import Steps, finish
from keystore.codec._keys import stored, training
from keystore.codec._keys.alphabetic import AlphabeticKernel, count_symbols
from keystore.codec._keys.kernel import KeyKernel
from keystore.codec._keys.range_coder import ContextKernel

Kind = Literal["context", "alphabetic"]

KINDS: tuple[Kind, ...] = ("context", "alphabetic")
TRAINED_PREFIX = 1024  # bytes of a key that training reads, lest a few long keys outweigh the rest

_MAGIC = b"KSKC"
_VERSION = 1
_SAMPLE_BYTES = 4 << 20
# `train` assumes that its codec will encode this many keys for each training key. The more keys,
# the larger the model that pays for itself.
_ASSUMED_WEIGHT = 8


class KeyCodec:
    """Compresses keys so that `a < b` exactly when `encode(a) < encode(b)`.

    That holds for all byte strings, whatever the training keys were. A codec never changes, and
    threads may share it. Make one with `train` or `from_bytes`.

    >>> codec = KeyCodec.train(b"user/%06d" % i for i in range(10_000))
    >>> low, high = codec.encode(b"user/000123"), codec.encode(b"user/000124")
    >>> low < high, len(low), codec.decode(low)
    (True, 2, b'user/000123')
    """

    __module__ = "keystore.codec"
    __slots__ = ("_kernel", "_kind", "_saved")

    _kernel: KeyKernel
    _kind: Kind
    _saved: bytes

    def __init__(self) -> None:
        raise TypeError("make a KeyCodec with KeyCodec.train or KeyCodec.from_bytes")

    @classmethod
    def train(cls, keys: Iterable[bytes], kind: Kind = "context") -> KeyCodec:
        """Learn from `keys`, in one pass and bounded memory: `context` samples a few megabytes."""
        check_kind(kind)
        if kind == "alphabetic":
            snapshot = finish(count_symbols(keys))
        else:
            sample, weight = _sample(keys)
            snapshot = finish(training.train(sample, weight * _ASSUMED_WEIGHT))
        return cls.from_bytes(_saved_form(kind, snapshot))

    @classmethod
    def from_bytes(cls, data: bytes) -> KeyCodec:
        """Restore what `to_bytes` saved. Anything else raises `CorruptionError`."""
        data = bytes(memoryview(data))
        body, checksum = data[:-4], int.from_bytes(data[-4:], "little")
        if len(body) < 6 or not body.startswith(_MAGIC):
            raise CorruptionError("not a saved key codec")
        if zlib.crc32(body) != checksum:
            raise CorruptionError("the saved key codec fails its checksum")
        version, kind, snapshot = body[4], body[5], body[6:]
        if version != _VERSION or kind >= len(KINDS):
            raise Error(f"key codec {kind}, version {version}, needs a newer keystore")
        codec = object.__new__(cls)
        codec._kind = KINDS[kind]
        codec._saved = data
        if codec._kind == "alphabetic":
            codec._kernel = AlphabeticKernel(snapshot)
        else:
            codec._kernel = ContextKernel(*stored.parts(snapshot))
        return codec

    def to_bytes(self) -> bytes:
        """The codec in at most 256 KB. Keep it with the codes: no other codec reads them."""
        return self._saved

    @property
    def kind(self) -> Kind:
        return self._kind

    def encode(self, key: bytes) -> bytes:
        """A key's code, in time linear in the key. The empty key's code may be empty."""
        return self._kernel.encode(key)

    def decode(self, code: bytes) -> bytes:
        """A code's key. Codes carry no checksum: a wrong one gives a key or `CorruptionError`."""
        return self._kernel.decode_many((code,))[0]

    def encode_many(self, keys: Iterable[bytes]) -> list[bytes]:
        return self._kernel.encode_many(keys)

    def decode_many(self, codes: Iterable[bytes]) -> list[bytes]:
        """Like `decode` on each, but faster: `context` decodes many keys side by side."""
        return self._kernel.decode_many(codes)

    def prefix_bounds(self, prefix: bytes) -> tuple[bytes, bytes | None]:
        """Bounds such that `low <= encode(key) < high` exactly when `key` starts with `prefix`.

        `high` is None where no key lies above them all.

        >>> codec = KeyCodec.train([b"ant", b"bee", b"cat"])
        >>> low, high = codec.prefix_bounds(b"b")
        >>> assert high is not None
        >>> [key for key in (b"ant", b"bee", b"cat") if low <= codec.encode(key) < high]
        [b'bee']
        """
        low = self.encode(prefix)
        end = prefix_end(bytes(prefix))
        return low, None if end is None else self.encode(end)

    def __eq__(self, other: object) -> bool:
        return self._saved == other._saved if isinstance(other, KeyCodec) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._saved)

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return KeyCodec.from_bytes, (self._saved,)

    def __repr__(self) -> str:
        return f"<KeyCodec {self._kind}, {len(self._saved):,} bytes>"


# The functions below serve the store. `keystore.codec` does not export them.


def fitting(sample: list[bytes], kind: Kind, weight: float) -> Steps[KeyCodec]:
    """Train on a sample in which each key stands for `weight` keys, which sizes the model."""
    steps = count_symbols(sample) if kind == "alphabetic" else training.train(sample, weight)
    snapshot = yield from steps
    yield 20 * len(snapshot) + 20_000
    return KeyCodec.from_bytes(_saved_form(kind, snapshot))


def fit(sample: list[bytes], kind: Kind, weight: float) -> KeyCodec:
    """As `fitting`, all at once."""
    return finish(fitting(sample, kind, weight))


def kernel_of(codec: KeyCodec) -> KeyKernel:
    """The compiled encoder and decoder, which other kernels call without making Python objects."""
    return codec._kernel


def check_kind(kind: object) -> None:
    if kind not in KINDS:
        raise InvalidError(f"unknown key codec {kind!r}: choose 'context' or 'alphabetic'")


def prefix_end(prefix: bytes) -> bytes | None:
    """The least byte string above all that start with `prefix`, if there is one."""
    stem = prefix.rstrip(b"\xff")
    return stem[:-1] + bytes([stem[-1] + 1]) if stem else None


def _saved_form(kind: Kind, snapshot: bytes) -> bytes:
    body = _MAGIC + bytes([_VERSION, KINDS.index(kind)]) + snapshot
    return body + zlib.crc32(body).to_bytes(4, "little")


def _sample(keys: Iterable[bytes]) -> tuple[list[bytes], int]:
    """A uniform sample of bounded size, and how many keys each of its keys stands for."""
    chance = _random.Random(0).random
    sample: list[bytes] = []
    size, weight = 0, 1
    for key in keys:
        data = as_bytes(key, "a key")
        if weight == 1 or chance() * weight < 1:
            sample.append(data[:TRAINED_PREFIX])
            size += len(sample[-1]) + 8
            if size > _SAMPLE_BYTES:
                sample = [kept for kept in sample if chance() < 0.5]
                size, weight = sum(map(len, sample)) + 8 * len(sample), 2 * weight
    return sample, weight
