"""The value codecs by name: checking one, training its snapshot, and loading that again."""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

from keystore._errors import CorruptionError
from keystore._support.lazy import LateModule
from keystore._support.steps import Steps, finish
from keystore.codec._values.stored import ValueSnapshot as ValueSnapshot

if TYPE_CHECKING:
    from keystore.codec._coders.coder import Coder

# Only programs that use a codec import it.
_primed = LateModule("keystore.codec._values.primed")
_training = LateModule("keystore.codec._values.training")
_zstd = LateModule("keystore.codec._values.zstd")

_MODULES = {"auto": _training, "zstd": _zstd}  # All other codecs are the paper's coders.


def describe(value_codec: str | Coder) -> str:
    """Check a `value_codec=` argument, and return the spec that the store keeps for it."""
    if not isinstance(value_codec, str) or value_codec not in ("none", *_MODULES):
        return str(_primed.describe(value_codec))
    if value_codec != "none":
        _MODULES[value_codec].load()
    return value_codec


def resolve(spec: str) -> str | Coder:
    """The inverse of `describe`: a name, or a coder if any option is off its default."""
    return spec if spec in ("none", *_MODULES) else _primed.resolve(spec)


def training(spec: str, sample: Sequence[bytes], weight: float = 1.0) -> Steps[ValueSnapshot]:
    """A snapshot for values like the sample's, each of which stands for `weight` values.

    The sample may be empty.
    """
    if spec == "auto":
        payload = yield from _training.training(sample, weight)
    elif spec == "zstd":
        payload = _zstd.train(sample)
        yield 20 * sum(map(len, sample))
    else:
        payload = _primed.PrimedSnapshot.train(sample)
        yield sum(map(len, sample))
    return _snapshot(spec, payload)


def train(spec: str, sample: Sequence[bytes], weight: float = 1.0) -> ValueSnapshot:
    return finish(training(spec, sample, weight))


def load(data: bytes) -> ValueSnapshot:
    """The inverse of `ValueSnapshot.to_bytes`."""
    data, checksum = data[:-4], data[-4:]
    if not data or checksum != zlib.crc32(data).to_bytes(4, "little"):
        raise CorruptionError("a value snapshot fails its checksum")
    if data[0] != 1:
        raise CorruptionError(f"a value snapshot has version {data[0]}; this keystore reads 1")
    spec, _, payload = data[1:].partition(b"\n")
    try:
        return _snapshot(spec.decode("ascii"), payload)
    except ValueError as error:
        raise CorruptionError(f"a value snapshot is unreadable: {error}") from None


def _snapshot(spec: str, payload: bytes) -> ValueSnapshot:
    if spec == "auto":
        kind = _training.AutoSnapshot
    elif spec == "zstd":
        kind = _zstd.ZstdSnapshot
    else:
        kind = _primed.PrimedSnapshot
    snapshot: ValueSnapshot = kind(spec, payload)
    return snapshot
