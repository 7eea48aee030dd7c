"""The paper's coders as value codecs."""

from collections.abc import Sequence

from keystore._errors import CorruptionError, InvalidError
from keystore._support.buffer import read_varint, varint
from keystore.codec._coders.coder import NAMES, Coder, from_spec, primed_model, to_spec
from keystore.codec._coders.model import count_bytes
from keystore.codec._codewords import BitWriter
from keystore.codec._values.stored import ValueSnapshot

CODEC_NAMES = ("none", "auto", *NAMES, "zstd")

# A snapshot's counts are scaled down to about this sum. With a smaller sum a coder would adapt to
# each value sooner, but the counts of rare bytes would be rounded more coarsely.
_PRIOR_WEIGHT = 2**14


class PrimedSnapshot(ValueSnapshot):
    """One of the paper's coders, started from 256 counts. The payload is those, in LEB128."""

    def __init__(self, spec: str, payload: bytes) -> None:
        super().__init__(spec, payload)
        coder = from_spec(spec)
        counts, position = [], 0
        for _ in range(256):
            count, position = read_varint(payload, position)
            if count < 0:
                raise CorruptionError("a count in a value snapshot is cut short or too long")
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
    if value_codec not in CODEC_NAMES:
        choices = ", ".join(CODEC_NAMES)
        raise InvalidError(f"unknown value_codec {value_codec!r}; choose from {choices}")
    return value_codec


def resolve(spec: str) -> str | Coder:
    """The inverse of `describe`: a name, or a coder if any option is off its default."""
    return spec if spec in CODEC_NAMES else from_spec(spec)
