"""Encoding and decoding a stream piece by piece.

A stream is its codewords, then a stop bit of 1, then zeros to fill the last byte.
"""

from keystore._errors import CorruptionError, InvalidError
from keystore._support.buffer import as_bytes
from keystore.codec._coders.model import Model
from keystore.codec._codewords import BitWriter

BytesLike = bytes | bytearray | memoryview


class _Stream:
    def __init__(self, model: Model) -> None:
        self._model: Model | None = model

    def _take_model(self) -> Model:
        """Callers put the model back when they succeed, so that a failure ends the stream."""
        model, self._model = self._model, None
        if model is None:
            raise InvalidError("the stream has finished or failed; start another from the coder")
        return model


class Encoder(_Stream):
    """One stream being encoded, in constant memory. Get one from `Coder.encoder`."""

    __module__ = "keystore.codec"

    def __init__(self, model: Model, costs: tuple[float, float]) -> None:
        super().__init__(model)
        self._costs = costs
        self._writer = BitWriter()
        self._bits = self._ones = 0  # in the bytes handed out

    def feed(self, data: BytesLike) -> bytes:
        """Encode more data, and return every byte that is now complete. At most 7 bits wait."""
        data = as_bytes(data, "data", any_buffer=True)
        model = self._take_model()
        model.write(data, self._writer)
        encoded = self._writer.take()
        self._bits += 8 * len(encoded)
        self._ones += int.from_bytes(encoded, "little").bit_count()
        self._model = model
        return encoded

    def finish(self) -> bytes:
        """End the stream, and return its last byte."""
        self._take_model()
        bits, length = self._writer.tail()
        return bytes([(bits << 1 | 1) << (7 - length)])

    @property
    def cost(self) -> float:
        """The cost of the codewords so far. A bit costs 1, unless the coder has `costs`."""
        bits, length = self._writer.tail()
        ones = self._ones + bits.bit_count()
        return (self._bits + length - ones) * self._costs[0] + ones * self._costs[1]


class Decoder(_Stream):
    """One stream being decoded, in constant memory. Get one from `Coder.decoder`."""

    __module__ = "keystore.codec"

    def __init__(self, model: Model) -> None:
        super().__init__(model)
        self._waiting = b""  # the bytes that hold an unfinished codeword
        self._start = 0  # where it starts in the first of them

    def feed(self, data: BytesLike) -> bytes:
        """Decode more of the stream, and return every byte that is now certain.

        Each takes a bit of the stream at least. Raises `CorruptionError` at an invalid codeword.
        """
        data = self._waiting + as_bytes(data, "data", any_buffer=True)
        model = self._take_model()
        decoded, position = model.read(data, self._start, _certain_bits(data))
        self._waiting, self._start = data[position // 8 :], position % 8
        self._model = model
        return decoded

    def finish(self) -> None:
        """End the stream. Raises `CorruptionError` unless a stop bit followed the last codeword."""
        self._take_model()
        if len(self._waiting) != 1 or (self._waiting[0] << self._start) & 0xFF != 0x80:
            raise CorruptionError("the encoded data is cut short or damaged: it has no proper end")


def _certain_bits(data: bytes) -> int:
    """How many bits belong to codewords for sure: the last byte's last 1 may be the stop bit."""
    last = data[-1] if data else 0
    return 8 * len(data) - (last & -last).bit_length()
