"""Train the snapshot of the value codec "auto" on a sample, in short steps."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence

from keystore._support.buffer import varint
from keystore._support.steps import STEP, Steps
from keystore.codec._values.auto import AutoSnapshot as AutoSnapshot
from keystore.codec._values.auto import looks_random
from keystore.codec._values.fitting import Fitting
from keystore.codec._values.pairs import Pairs
from keystore.codec._values.tokens import (
    FIRST_COPY,
    FIRST_LEARNT,
    MAX_TOKEN_SIZE,
    Parser,
    shared_sizes,
)

_MAX_STRINGS = 3750  # with the other tokens and the classes, within a model's 4,096 tables
_BYTES_PER_STRING = 200  # of the table's values
_ROUNDS = 10
_ROUND_BYTES = 1 << 20  # of the sample, in the last round. Earlier ones read less.
_MIN_USES = 6  # of a string, in the whole sample
_MAX_CLASSES = 24
_TOKENS_PER_CLASS = 4000  # of the sample
_REGROUPINGS = 4

_MIN_SAMPLE = 1024  # bytes
_HELD_OUT = 16  # One value in so many judges the model, and does not train it,
_MAX_HELD_OUT = 1 << 16  # up to about so many bytes.
_MIN_GAIN = 0.05
_VERBATIM = (0, 8, 16, 32, 64)  # the choices for the size up to which values stay as they are

_BYTE_WORK = 12  # to parse or encode a byte
_SINGLES = [bytes([byte]) for byte in range(FIRST_COPY)] + [b""] * (FIRST_LEARNT - FIRST_COPY)


def training(sample: Sequence[bytes], weight: float) -> Steps[bytes]:
    """The snapshot's payload. It has a token code only if that repays its own size."""
    plain = bytes([_VERBATIM[-1]])
    least = 8 if _are_numbers(sample) else 0
    values = []
    for batch in _batches(sample):
        values += [value for value in batch if len(value) > least and not looks_random(value)]
        yield 100 * len(batch)
    size = sum(map(len, values))
    if size < _MIN_SAMPLE or len(values) < 2 or looks_random(b"".join(values)):
        return plain
    stride = max(_HELD_OUT, size // _MAX_HELD_OUT)
    held_out = values[::stride]
    scale = weight * size / sum(map(len, held_out))
    del values[::stride]
    model = yield from _token_code(values, weight)

    before = yield from _stored_sizes(plain, held_out)
    after = yield from _stored_sizes(b"\0" + model, held_out)

    def total(verbatim: int) -> int:
        return sum(
            len(value) if len(value) <= verbatim else max(stored, verbatim + 1)
            for value, stored in zip(held_out, after, strict=True)
        )

    verbatim = min((choice for choice in _VERBATIM if choice >= least), key=total)
    pays = scale * total(verbatim) + len(model) < (1 - _MIN_GAIN) * scale * sum(before)
    return bytes([verbatim]) + model if pays else plain


def _are_numbers(sample: Sequence[bytes]) -> bool:
    """Whether most short values have one length, in which case blocks pack them as integers."""
    lengths = Counter(length for length in map(len, sample) if 0 < length <= 8)
    return 2 * lengths.total() > len(sample) and max(lengths.values()) > 0.9 * lengths.total()


def _batches(values: Sequence[bytes]) -> Iterator[Sequence[bytes]]:
    """Slices that each take about a step to parse."""
    count = 1 + len(values) * STEP // (_BYTE_WORK * sum(map(len, values)) + 1)
    return (values[start : start + count] for start in range(0, len(values), count))


def _stored_sizes(payload: bytes, values: list[bytes]) -> Steps[list[int]]:
    snapshot, sizes = AutoSnapshot("auto", payload), list[int]()
    yield 50 * len(payload)
    for batch in _batches(values):
        sizes += map(len, map(snapshot.encode, batch))
        yield _BYTE_WORK * sum(map(len, batch))
    return sizes


def _count_pairs(strings: list[bytes], values: list[bytes]) -> Steps[Pairs]:
    pairs = Pairs(Parser(strings))
    for batch in _batches(values):
        pairs.add(batch)
        yield _BYTE_WORK * sum(map(len, batch))
    pairs.count()
    yield 8 * pairs.total + 100 * len(strings)
    return pairs


def _learn_strings(values: list[bytes], weight: float) -> Steps[list[bytes]]:
    """Each round parses the sample, drops unused strings, and joins the best pairs of tokens."""
    size = sum(map(len, values))
    most = min(_MAX_STRINGS, int(size * weight) // _BYTES_PER_STRING)
    strings: list[bytes] = []
    for done in range(_ROUNDS):
        stride = 1 + size * _ROUNDS // (_ROUND_BYTES * (done + 1))
        pairs = yield from _count_pairs(strings, values[done % stride :: stride])
        least, tokens = max(3, _MIN_USES // stride), _SINGLES + strings
        uses = pairs.counts()[FIRST_LEARNT:]
        kept = {string for string, count in zip(strings, uses, strict=True) if count >= least - 1}
        room, joins = most * (done + 2) // (_ROUNDS + 1), pairs.joins(least)
        for join in joins:
            if len(kept) >= room:
                break
            if len(joined := tokens[join >> 16] + tokens[join & 0xFFFF]) <= MAX_TOKEN_SIZE:
                kept.add(joined)
        strings = sorted(kept)
        yield 200 * len(joins) + 500 * len(strings)
    return strings


def _token_code(values: list[bytes], weight: float) -> Steps[bytes]:
    """The deflated model."""
    strings = yield from _learn_strings(values, weight)
    pairs = yield from _count_pairs(strings, values)
    classes = max(1, min(_MAX_CLASSES, pairs.total // _TOKENS_PER_CLASS))
    fitting = Fitting(pairs, classes, weight)
    fitting.guess_classes(_by_last_byte(strings, pairs.counts(), classes))
    for _ in range(_REGROUPINGS):
        yield classes * (pairs.total // 4 + 8 * pairs.tokens)
        fitting.improve_classes()
    while fitting.add_tables(STEP // 100):
        yield STEP

    shared = shared_sizes(strings)
    rests = [string[size:] for string, size in zip(strings, shared, strict=True)]
    sections = [varint(len(strings)) + bytes(shared), bytes(map(len, rests)), b"".join(rests)]
    sections += [varint(classes), *fitting.sections()]
    # Each section gets Huffman codes of its own.
    stream, model = zlib.compressobj(4, zlib.DEFLATED, -15, 8, zlib.Z_FILTERED), b""
    for section in sections:
        model += stream.compress(section) + stream.flush(zlib.Z_BLOCK)
        yield 40 * len(section) + 100 * len(strings)
    return model + stream.flush()


def _by_last_byte(strings: list[bytes], uses: list[int], classes: int) -> bytes:
    """A first guess at the tokens' classes, in which the commonest last bytes are kept apart."""
    endings = [token[-1:] for token in _SINGLES + strings]
    counts = Counter[bytes]()
    for ending, count in zip(endings, uses, strict=True):
        counts[ending] += count
    ranks = {ending: rank for rank, (ending, _) in enumerate(counts.most_common())}
    return bytes(ranks[ending] % classes for ending in endings)
