"""The fuzz targets. Each takes any bytes, and must return or raise `CorruptionError`.

A target also asserts what must hold of any result. Its `seeds` are valid inputs to mutate.
Checksums are put right before the code under test sees them, since no mutation would pass one.
"""

import uuid
import zlib
from contextlib import suppress

from keystore import CorruptionError
from keystore._blocks.entries import Entries
from keystore._support.steps import finish
from keystore._types import tuples
from keystore.codec import KeyCodec
from keystore.codec._keys import stored as _stored
from keystore.codec._keys.key_codec import kernel_of
from keystore.codec._values import snapshot as _values

from .. import keysets
from ..codec.coder_cases import CODERS

KINDS = ("context", "alphabetic")
TEXT = b" ".join(keysets.words(400))


def choose(options, data):
    """An input's first byte chooses among the options."""
    return options[data[0] % len(options) if data else 0], data[1:]


def split(data):
    """An input as pieces, each a byte for its length and then its bytes."""
    pieces, at = [], 0
    while at < len(data):
        pieces.append(data[at + 1 : at + 1 + data[at]])
        at += 1 + data[at]
    return pieces


def join(pieces):
    return b"".join(bytes([len(piece)]) + piece for piece in pieces)


def attempt(function, *args):
    with suppress(CorruptionError):
        return function(*args)
    return None


def with_crc(body):
    return body + zlib.crc32(body).to_bytes(4, "little")


def entries_of(rows):
    entries = Entries()
    for row in rows:
        entries.add(*row)
    return entries


def decode_batch(codec, codes):
    """As a scan decodes a block's codes, which it takes to be ascending."""
    return kernel_of(codec).decode_many(codes, ascending=True)


def check_codec(codec, pieces):
    """As keys, any pieces keep their order and come back. As codes, all decoders agree on them."""
    ordered = sorted(set(pieces))
    codes = codec.encode_many(ordered)
    assert codes == sorted(set(codes)) == list(map(codec.encode, ordered))
    assert codec.encode_many(pieces) == list(map(codec.encode, pieces))
    trimmed = kernel_of(codec).encode_many(ordered, fewest_bits=True)
    assert trimmed == sorted(set(trimmed)) and decode_batch(codec, trimmed) == ordered
    assert codec.decode_many(codes) == decode_batch(codec, codes) == ordered

    alone = {code: attempt(codec.decode, code) for code in ordered}
    valid = [code for code in ordered if alone[code] is not None]
    assert codec.decode_many(valid) == decode_batch(codec, valid) == [alone[code] for code in valid]
    assert (attempt(codec.decode_many, pieces) is None) == (valid != ordered)
    attempt(decode_batch, codec, pieces)  # a damaged block's codes may be in any order


class Keys:
    """Both kinds of key codec, on codes one by one, in lanes, and in ascending batches."""

    def __init__(self):
        samples = [[], keysets.words(1500), keysets.urls(800), keysets.uuids(300)]
        samples += [keysets.noise(300), [b"a" * 1000] * 20]
        self.codecs = [KeyCodec.train(keys, kind) for keys in samples for kind in KINDS]
        self.seeds = [
            bytes([i]) + join(codec.encode_many(sorted(samples[i // 2] or [b"", b"\0"])[:count]))
            for i, codec in enumerate(self.codecs[:-1])
            for count in (3, 150)
        ]

    def __call__(self, data):
        codec, data = choose(self.codecs, data)
        check_codec(codec, split(data))
        attempt(codec.decode, data)  # longer than any piece
        codec.decode_many(split(data))


class Snapshots:
    """`KeyCodec.from_bytes`, and then the codec that it gives."""

    def __init__(self):
        self.probes = [b"", b"\0", b"\xff" * 9, *keysets.words(8), *keysets.noise(8)]
        self.seeds = []
        for keys in ([], keysets.words(150), keysets.uuids(40), [b"ab", b"abab", b"ba"] * 30):
            context, alphabetic = (KeyCodec.train(keys, kind).to_bytes()[6:-4] for kind in KINDS)
            shape, levels = _stored.parts(context)
            inflated = len(shape).to_bytes(2, "little") + shape + levels
            self.seeds += [b"\0" + context, b"\1" + alphabetic, b"\2" + inflated]

    def __call__(self, data):
        form, snapshot = choose(range(3), data)
        if form == 2:  # deflated only here, so that mutations reach the automaton
            middle = 2 + int.from_bytes(snapshot[:2], "little")
            snapshot = finish(_stored.join(snapshot[2:middle], snapshot[middle:]))
        codec = KeyCodec.from_bytes(with_crc(b"KSKC\1" + bytes([form % 2]) + snapshot))
        check_codec(codec, [*self.probes, data[-8:]])


class Streams:
    """The one-pass coders' decoders, on a whole stream and on its pieces."""

    def __init__(self):
        self.seeds = [
            bytes([i]) + coder.encode(data)
            for i, coder in enumerate(CODERS)
            for data in (b"", TEXT[:80], bytes(range(256)) + b"aab")
        ]

    def __call__(self, data):
        coder, stream = choose(CODERS, data)

        def in_pieces():
            decoder = coder.decoder()
            decoded = b"".join(decoder.feed(stream[i : i + 7]) for i in range(0, len(stream), 7))
            decoder.finish()
            return decoded

        pieced, whole = attempt(in_pieces), attempt(coder.decode, stream)
        assert pieced == whole
        assert coder.decode(coder.encode(stream[:300])) == stream[:300]
        if whole is None:
            raise CorruptionError("both decoders refused the stream")
        assert len(whole) <= 8 * len(stream)


class Values:
    """Stored values under sound snapshots, and snapshots that are themselves mutated."""

    def __init__(self):
        sample = [TEXT[i : i + 60] for i in range(0, len(TEXT) - 60, 5)]
        sound = [_values.train(spec, sample) for spec in ["zstd", *map(_values.describe, CODERS)]]
        self.choices = [*sound, None]
        self.seeds = []
        for i, snapshot in enumerate(sound):
            self.seeds += [bytes([i]) + snapshot.encode(v) for v in (b"\xfe", TEXT[:200])]
            self.seeds.append(bytes([len(sound)]) + snapshot.to_bytes()[1:-4])
        self.stored = [snapshot.encode(TEXT[:99]) for snapshot in sound[:3]]

    def __call__(self, data):
        snapshot, data = choose(self.choices, data)
        if snapshot is None:
            snapshot, value = _values.load(with_crc(b"\1" + data)), TEXT[:99]
            for stored in self.stored:
                attempt(snapshot.decode, stored)
        else:
            value = snapshot.decode(data)[:1000]
        assert snapshot.decode(snapshot.encode(value)) == value


class Tuples:
    """`unpack`. Whatever it gives packs to bytes that give the same."""

    def __init__(self):
        self.seeds = [
            tuples.pack(items)
            for items in [
                (None, True, False, b"a\0b", "é\0\ud800"),
                (0, -1, 255, 2**63, -(2**64), 3**200, -(3**200)),
                (1.5, -0.0, float("inf"), uuid.UUID(int=7)),
                ((), (None, ((b"\0", 1),)), "x"),
            ]
        ]

    def __call__(self, data):
        packed = tuples.pack(tuples.unpack(data))
        assert tuples.pack(tuples.unpack(packed)) == packed
