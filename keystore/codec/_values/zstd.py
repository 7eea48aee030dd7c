"""Values as Zstandard frames with a trained dictionary. The library is optional.

A frame has no content size, checksum or dictionary ID, so its first five bytes never vary.
They are not stored.
"""

import importlib
import sys
import threading
from collections.abc import Sequence
from types import ModuleType
from typing import Any

from keystore._errors import CorruptionError, Error

_FRAME_START = b"\x28\xb5\x2f\xfd\x00"
_LEVEL = 3
_MAX_WINDOW = 2**23
_MAX_DICTIONARY = 32 * 1024
_SAMPLE_PER_DICTIONARY_BYTE = 16
_MAX_SAMPLES = 20_000  # the trainer's time grows with their number
_SAMPLE_PIECE = 4096  # the trainer wants many samples, so long values are cut up
_TRUSTED_LENGTH = 2**20  # a longer stored length may be damage, so it is not allocated at once
_TRAINING_SHARE = 0.75  # of the pieces. The trainer tests its dictionary on the rest.
_LEAST_TRAINING_BYTES = 8

# Nothing can be imported while Python exits, yet a `__del__` may still write values then.
try:
    _IMPORTED_EARLY: ModuleType | None = importlib.import_module("zstandard")
except ImportError:
    _IMPORTED_EARLY = None


def library() -> ModuleType:
    if _IMPORTED_EARLY is not None and sys.is_finalizing():
        return _IMPORTED_EARLY
    try:
        import zstandard
    except ImportError:
        raise Error(
            "zstd values need the zstandard package: pip install 'shannon-keystore[zstd]'"
        ) from None
    return zstandard


def train(sample: Sequence[bytes]) -> bytes:
    """A dictionary for the sample, or no bytes if the sample is too small for one."""
    zstandard = library()
    pieces = [
        value[start : start + _SAMPLE_PIECE]
        for value in sample[:: len(sample) // _MAX_SAMPLES + 1]
        for start in range(0, len(value), _SAMPLE_PIECE)
    ]
    # Up to zstandard 0.25, the trainer subtracts 7 from the size of its share without checking it,
    # and then divides by zero or reads out of bounds.
    if sum(map(len, pieces[: int(len(pieces) * _TRAINING_SHARE)])) < _LEAST_TRAINING_BYTES:
        return b""
    size = min(_MAX_DICTIONARY, sum(map(len, pieces)) // _SAMPLE_PER_DICTIONARY_BYTE)
    try:
        # Given k and d, the trainer makes one pass instead of a search.
        trained = zstandard.train_dictionary(
            size, pieces, k=256, d=6, f=18, split_point=_TRAINING_SHARE, level=_LEVEL
        )
    except zstandard.ZstdError:
        return b""
    return bytes(trained.as_bytes())


class Dictionary:
    """Compresses and decompresses with one dictionary. Each thread gets its own contexts."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._local = threading.local()

    def _contexts(self) -> Any:
        local = self._local
        if not hasattr(local, "decompressor"):
            zstandard = library()
            dictionary = zstandard.ZstdCompressionDict(self._data) if self._data else None
            local.error = zstandard.ZstdError
            try:
                local.compressor = zstandard.ZstdCompressor(
                    _LEVEL, dictionary, write_content_size=False, write_dict_id=False
                )
                local.decompressor = zstandard.ZstdDecompressor(dictionary, _MAX_WINDOW)
            except zstandard.ZstdError as error:
                raise CorruptionError(f"a zstd dictionary is damaged: {error}") from None
        return local

    def compress(self, value: bytes, limit: int) -> bytes | None:
        frame: bytes = self._contexts().compressor.compress(value)
        return frame[len(_FRAME_START) :] if frame.startswith(_FRAME_START) else None

    def decompress(self, body: bytes, length: int) -> bytes:
        contexts, frame = self._contexts(), _FRAME_START + body
        try:
            if length > _TRUSTED_LENGTH:
                value = _read_in_pieces(contexts.decompressor.stream_reader(frame), length)
            else:
                value = contexts.decompressor.decompress(frame, length, allow_extra_data=False)
        except contexts.error as error:
            raise CorruptionError(f"a stored zstd value is damaged: {error}") from None
        if len(value) != length:
            raise CorruptionError(f"a stored zstd value does not decode to its {length:,} bytes")
        return value


def _read_in_pieces(reader: Any, length: int) -> bytes:
    """Read until the end, or just past `length`, allocating only for what is really there."""
    pieces = []
    while length >= 0 and (piece := reader.read(_TRUSTED_LENGTH)):
        pieces.append(piece)
        length -= len(piece)
    return b"".join(pieces)
