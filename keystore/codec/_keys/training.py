"""Train a `context` snapshot, in steps."""

from itertools import accumulate

from keystore._support.steps import Steps
from keystore.codec._keys import stored
from keystore.codec._keys.counting import count_levels
from keystore.codec._keys.phases import proposals
from keystore.codec._keys.selection import Selection, byte_counts
from keystore.codec._keys.shape import Shape, state_bytes

_MAX_STORED = 250_000  # bytes of snapshot
_MAX_TABLE = 3 << 20  # bytes of rows: larger ones gain little, and miss the processor's cache
_TRIAL_BYTES = 1 << 17  # of the sample, on which the proposals of phases compete
_MAX_COLUMNS = 254  # of bytes


def train(keys: list[bytes], weight: float) -> Steps[bytes]:
    """The snapshot for a sample in which each key stands for `weight` keys."""
    counts = yield from byte_counts(keys)
    widths = _column_widths(counts)
    alphabet = [0, *accumulate(widths[:-1])]
    price = 8 / weight
    trial = keys[:: 1 + sum(counts) // _TRIAL_BYTES]
    trial_price = price * (len(trial) + 1) / (len(keys) + 1)
    selection = None
    for phases in proposals(trial, alphabet):
        yield 40 * len(trial) + 30_000
        rival = Selection(widths, phases, trial_price)
        yield from rival.rank(trial)
        if selection is None or rival.bits < selection.bits:
            selection, chosen = rival, phases
    if selection is None or len(trial) < len(keys):
        selection = Selection(widths, chosen, price)
        yield from selection.rank(keys)
    states = _MAX_TABLE // state_bytes(len(widths) + 1)
    while True:
        outline = yield from selection.shape(states)
        shape = Shape(outline)
        levels = yield from count_levels(shape, keys)
        snapshot = yield from stored.join(outline, levels)
        if len(snapshot) <= _MAX_STORED:
            return snapshot
        states = shape.states * _MAX_STORED // len(snapshot) * 7 // 8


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
