"""What `analyze` measures on a sample. The fields of these classes are its JSON."""

import math
import random
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import keystore
from keystore._cli.analysis.sample import Sample
from keystore._cli.sources.plain_lmdb import MAX_KEY_BYTES, write_lmdb
from keystore._cli.sources.source import Part
from keystore.codec import KeyCodec
from keystore.codec._coders.coder import NAMES
from keystore.codec._coders.model import count_bytes
from keystore.codec._keys.key_codec import KINDS
from keystore.codec._values import snapshot

VALUE_CODECS = ("auto", *NAMES, "zstd")

_TRAINING_BYTES = 4_000_000
_HELD_OUT_BYTES = 200_000  # the slowest coder manages less than 1 MB a second
_VALUE_PIECE = 50_000
_WORTHWHILE = 0.95  # "auto" is recommended if it shrinks the store to this share

Batch = Callable[[list[bytes]], list[bytes]]


@dataclass(frozen=True)
class CodecFigures:
    name: str
    ratio: float
    model_bytes: int
    encode_bytes_per_second: int
    decode_bytes_per_second: int


@dataclass(frozen=True)
class Figures:
    """For keys or for values. With no bytes to measure there are no codecs."""

    mean_bytes: float
    entropy_bits_per_byte: float
    codecs: list[CodecFigures]


@dataclass(frozen=True)
class Disk:
    """Sizes of real files, which hold those of the sample's entries that plain LMDB can."""

    entries: int
    lmdb_bytes: int
    keystore_bytes: int
    value_codec: str
    keystore_with_value_codec_bytes: int

    @property
    def gain(self) -> float:
        return self.lmdb_bytes / self.keystore_with_value_codec_bytes


@dataclass(frozen=True)
class Analysis:
    table: str
    rows_read: int
    read_all: bool
    sampled: bool
    entries: int
    keys: Figures
    values: Figures
    disk: Disk


def measure(table: str, sample: Sample) -> Analysis:
    """Train on a random fifth of the distinct keys and their values, and encode the rest."""
    entries = sample.entries
    keys = sorted(entries)
    random.Random(0).shuffle(keys)
    values = [entries[key] for key in keys]
    split = len(keys) // 5
    return Analysis(
        table=table,
        rows_read=sample.rows_read,
        read_all=sample.read_all,
        sampled=sample.thinned,
        entries=len(entries),
        keys=_measure_keys(keys, split),
        values=_measure_values(values, split),
        disk=_measure_disk(entries),
    )


def _measure_keys(keys: list[bytes], split: int) -> Figures:
    codecs, held_out = [], keys[split:]
    for kind in KINDS if any(held_out) else ():
        codec = KeyCodec.train(keys[:split], kind)
        codecs.append(_run(kind, codec.to_bytes(), codec.encode_many, codec.decode_many, held_out))
    return Figures(_mean_length(keys), _entropy(held_out), codecs)


def _measure_values(values: list[bytes], split: int) -> Figures:
    training = _bounded(values[:split], _TRAINING_BYTES)
    codecs, held_out = [], _bounded(values[split:], _HELD_OUT_BYTES)
    for name in VALUE_CODECS if any(held_out) else ():
        model = snapshot.train(name, training, len(values) / max(len(training), 1))
        encode, decode = partial(_each, model.encode), partial(_each, model.decode)
        codecs.append(_run(name, model.to_bytes(), encode, decode, held_out))
    return Figures(_mean_length(values), _entropy(held_out), codecs)


def _each(function: Callable[[bytes], bytes], items: list[bytes]) -> list[bytes]:
    return list(map(function, items))


def _bounded(values: Iterable[bytes], limit: int) -> list[bytes]:
    taken, used = [], 0
    for value in filter(None, values):
        taken.append(value[:_VALUE_PIECE])
        used += len(taken[-1])
        if used >= limit:
            break
    return taken


def _run(name: str, model: bytes, encode: Batch, decode: Batch, items: list[bytes]) -> CodecFigures:
    raw = sum(map(len, items))
    encoded, encode_seconds = _timed(encode, items)
    _, decode_seconds = _timed(decode, encoded)
    return CodecFigures(
        name=name,
        ratio=raw / max(1, sum(map(len, encoded))),
        model_bytes=len(model),
        encode_bytes_per_second=round(raw / encode_seconds),
        decode_bytes_per_second=round(raw / decode_seconds),
    )


def _timed(function: Batch, items: list[bytes]) -> tuple[list[bytes], float]:
    start = time.process_time()
    result = function(items)
    return result, max(time.process_time() - start, 1e-9)


def _mean_length(items: list[bytes]) -> float:
    return sum(map(len, items)) / max(1, len(items))


def _entropy(items: list[bytes]) -> float:
    """Bits per byte, taking each byte alone."""
    counts = count_bytes(b"".join(items))
    total = sum(counts)
    return math.fsum(count / total * math.log2(total / count) for count in counts if count)


def _measure_disk(entries: dict[bytes, bytes]) -> Disk:
    pairs = sorted(pair for pair in entries.items() if 0 < len(pair[0]) <= MAX_KEY_BYTES)
    sizes = {}
    with tempfile.TemporaryDirectory(prefix="keystore-analyze-") as scratch:
        plain = Part("", {"keys": "bytes", "values": "bytes"}, lambda *_: iter(pairs))
        write_lmdb(Path(scratch, "lmdb"), [plain])
        for name in ("none", "auto") if any(entries.values()) else ("none",):
            with keystore.open(Path(scratch, name), sync=False, value_codec=name) as store:
                store.update(pairs)
        for folder in Path(scratch).iterdir():
            sizes[folder.name] = (folder / "data.mdb").stat().st_size
    value_codec = "auto" if sizes.get("auto", math.inf) <= _WORTHWHILE * sizes["none"] else "none"
    return Disk(len(pairs), sizes["lmdb"], sizes["none"], value_codec, sizes[value_codec])
