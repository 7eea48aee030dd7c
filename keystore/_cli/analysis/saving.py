"""What `load` would have saved with the value codec "auto", judged from a small sample."""

from collections.abc import Callable
from typing import Any

from keystore._tables.layout import Totals
from keystore.codec._values import snapshot

_SAMPLE_BYTES = 1 << 20
_PIECE = 4096  # the bytes of a value that the sample keeps
_HELD_OUT = 5  # One value in five is kept out of training, to test the model.
_WORTH_A_NOTE = 0.25
_SMALL_TABLE = 100_000  # bytes. A smaller table takes too few pages for a saving to show.


class ValueSample:
    """Every so many of a load's values. The stride doubles whenever the sample is full."""

    def __init__(self, pack: Callable[[Any], bytes]) -> None:
        self.stride = 1
        self._pack = pack
        self._pieces: list[tuple[bytes, int]] = []  # each with its value's whole length
        self._size = 0

    def add(self, value: Any) -> None:
        packed = self._pack(value)
        self._pieces.append((packed[:_PIECE], len(packed)))
        self._size += min(len(packed), _PIECE) + 32
        if self._size > _SAMPLE_BYTES:
            self._pieces = self._pieces[1::2]
            self._size = sum(len(piece) + 32 for piece, _ in self._pieces)
            self.stride *= 2

    def saving(self, table: Totals) -> float | None:
        """The share of a table like the sample that "auto" would save, if that is worth a note."""
        size = table.encoded_key_bytes + table.value_bytes + table.entries
        if size < _SMALL_TABLE or table.value_bytes < _WORTH_A_NOTE * size:
            return None
        held_out = [(piece, length) for piece, length in self._pieces[::_HELD_OUT] if piece]
        if not held_out:
            return None
        training = [piece for i, (piece, _) in enumerate(self._pieces) if i % _HELD_OUT]
        model = snapshot.train("auto", training, table.entries / max(len(training), 1))
        stored = sum(length * len(model.encode(piece)) / len(piece) for piece, length in held_out)
        shrinks = 1 - stored / sum(length for _, length in held_out)
        share = (shrinks * table.value_bytes - len(model.to_bytes())) / size
        return share if share >= _WORTH_A_NOTE else None
