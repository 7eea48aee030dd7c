"""A second reader of format 1, in plain Python and exact integers, as docs/format.md states it.

It shares no code with the package, so it is the oracle both for the kernels and for that page.
"""

import hashlib
import json
import struct
import zlib
from bisect import bisect_right
from fractions import Fraction
from functools import cache
from itertools import accumulate


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, size):
        self.at += size
        assert self.at <= len(self.data)
        return self.data[self.at - size : self.at]

    def varint(self):
        number = shift = 0
        while (byte := self.take(1)[0]) >= 128:
            number, shift = number | (byte & 127) << shift, shift + 7
        return number | byte << shift

    def sized(self):
        return self.take(self.varint())

    def rest(self):
        return self.take(len(self.data) - self.at)


@cache
def _crc_of_byte(crc):
    for _ in range(8):
        crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc


def crc32c(data):
    crc = 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ _crc_of_byte((crc ^ byte) & 255)
    return crc ^ 0xFFFFFFFF


def unseal(key, record):
    assert int.from_bytes(record[:4], "little") == crc32c(key + record[4:])
    return record[4:]


def tables(records):
    """The tables of a store, given a dict of all its LMDB records in order."""
    assert unseal(b"\0keystore", records[b"\0keystore"])[:4] == b"\1\0\0\0"
    return {key[1:].decode(): Table(records, key) for key in records if key[0] == 1}


class Table:
    """`entries` are its (code, stored value), in key order."""

    def __init__(self, records, key):
        self._records, body = records, unseal(key, records[key])
        counters, self.setup = struct.unpack("<15Q", body[:120]), json.loads(body[120:])
        self.codecs, self.entries = [], []
        for epoch, totals in zip(
            self.setup["epochs"], (counters[5:10], counters[10:]), strict=False
        ):
            name = b"\2" + epoch["run"].to_bytes(4, "big") + b"k"
            saved = unseal(name, records[name])
            assert hashlib.blake2b(saved, digest_size=16).hexdigest() == epoch["key_snapshot"]
            self.codecs.append(key_codec(saved))
            entries = list(self._run(epoch["run"]))
            codes, values = (sum(len(entry[i]) for entry in entries) for i in (0, 1))
            assert totals[::2] == (len(entries), codes, values)
            self.entries += entries

    def encode(self, key):
        return self.codecs[0 if key < bytes.fromhex(self.setup["watermark"]) else -1].encode(key)

    def _run(self, number):
        tag, last = (b"\x10" + (2 * number + i).to_bytes(4, "big") for i in (0, 1))
        assert unseal(tag, self._records[tag]) == b""
        below = b""
        for name in (name for name in self._records if tag < name <= last):
            for code, value, large in block_entries(unseal(name, self._records[name])):
                assert below <= code and (name == last or len(name) > 485 or code < name[5:])
                yield code, self._large(value) if large else value
            below = name[5:485]

    def _large(self, reference):
        number, size, _, checksum = struct.unpack("<QIII", reference)
        key = b"\3" + self.setup["id"].to_bytes(4, "big") + number.to_bytes(8, "big")
        assert (size, checksum) == (len(self._records[key]), crc32c(key + self._records[key]))
        return self._records[key]


def block_entries(body):
    """A block's (code, value, 1 if large)."""
    block = Reader(body)
    count, layout = block.take(2)
    prefix, tails_size = block.sized(), block.varint()
    heads, firsts, tails = block.take(count), block.take(count), Reader(block.take(tails_size))
    codes, code = [], b""
    for head, first in zip(heads, firsts, strict=True):
        shared, size = divmod(head, 32)
        tail = Reader(tails.take(size + tails.varint() if size == 31 else size))
        shared += tail.varint() if shared == 7 else 0
        code = b"" if layout >= 128 and not codes else code[:shared] + bytes([first]) + tail.rest()
        codes.append(prefix + code)
    values = _block_values(block, layout & 127, count)
    assert not tails.rest() and not block.rest()
    return [(code, *value) for code, value in zip(codes, values, strict=True)]


def _block_values(block, layout, count):
    if layout == 0:
        lengths = Reader(block.sized())
        pairs = [divmod(lengths.varint(), 2) for _ in range(count)]
        return [(block.take(length), large) for length, large in pairs]
    if layout == 1:
        width = block.varint()
        return [(block.take(width), 0) for _ in range(count)]
    order, (width, bits) = {2: "little", 3: "big"}[layout], block.take(2)
    least = int.from_bytes(block.take(width), order)
    packed = int.from_bytes(block.take((bits * count + 7) // 8), "little")
    numbers = [least + (packed >> i * bits) % 2**bits for i in range(count)]
    return [(number.to_bytes(width, order), 0) for number in numbers]


def key_codec(saved):
    assert saved[:5] == b"KSKC\x01"
    assert zlib.crc32(saved[:-4]) == int.from_bytes(saved[-4:], "little")
    return (Context, Alphabetic)[saved[5]](saved[6:-4])


class Alphabetic:
    def __init__(self, snapshot):
        counts = Reader(snapshot)
        weights = [counts.varint() + 1 for _ in range(257)]
        total, self.words = sum(weights), []
        for weight, end in zip(weights, accumulate(weights), strict=True):
            length = 1 + next(n for n in range(64) if weight << n >= total)
            midpoint = (end - Fraction(weight, 2)) / total
            self.words.append(format(int(midpoint * 2**length), f"0{length}b"))

    def encode(self, key):
        bits = "".join(self.words[byte + 1] for byte in key) + self.words[0]
        return (int(bits, 2) << -len(bits) % 8).to_bytes((len(bits) + 7) // 8, "big")


COUNTS = list(accumulate(range(63), lambda count, _: max(count + 1, count * 4 // 3), initial=0))


class Context:
    """States are tuples: (phase, last column, the one before, ...), and () for the base."""

    def __init__(self, snapshot):
        split = 4 + int.from_bytes(snapshot[:4], "little")
        shape = Reader(zlib.decompress(snapshot[4:split], -15))
        self.columns = shape.varint()
        self.edges = [0, *accumulate(shape.varint() for _ in range(self.columns - 1))]
        count, phases = shape.varint(), shape.varint()
        children = [shape.varint() for _ in range(count - 1)]
        states = [(phase,) for phase in range(phases)]
        for parent, number in zip(states, children, strict=True):
            label = -1
            for _ in range(number):
                label += 1 + shape.varint()
                states.append((*parent, label))
        self.phases = [[shape.varint() for _ in range(self.columns - 1)] for _ in range(phases)]
        levels = Reader(zlib.decompress(snapshot[split:], -15))
        self.levels = {}
        for state in [(), *states]:
            offered = self.levels[state[:-1]] if state else range(self.columns)
            pairs = zip(offered, levels.take(len(offered)), strict=True)
            self.levels[state] = {column: level for column, level in pairs if level}
        assert not shape.rest() and not levels.rest()
        self.weights = cache(self._weights)

    def _weights(self, state):
        budget = 65535 - self.columns
        above = self.weights(state[:-1]) if state else [budget // self.columns] * self.columns
        levels = self.levels[state]
        discounts = {column: (13, 19, 23)[min(level, 3) - 1] for column, level in levels.items()}
        total = sum(16 * COUNTS[level] for level in levels.values())
        share = (sum(discounts.values()) << 16) // total if total else 1 << 16
        weights, top = [weight * share >> 16 for weight in above], 0
        for column, level in levels.items():
            weights[column] += (16 * COUNTS[level] - discounts[column]) * budget // total
            top = column if weights[column] > weights[top] else top
        weights[top] += budget - sum(weights)
        return weights

    def _longest(self, context):
        while context not in self.levels:
            context = context[:-1]
        return context

    def _steps(self, key):
        """(start, size, divisor) for each narrowing of the interval."""
        state = self._longest((0, 0))
        for byte in [*key, None]:
            column = 0 if byte is None else bisect_right(self.edges, byte)
            weights = self.weights(state)
            yield sum(weights[:column]) + column, weights[column] + 1, 65536
            if column:
                first, end = self.edges[column - 1 : column + 1]
                yield byte - first, 1, end - first
                state = self._longest((self.phases[state[0]][column - 1], column, *state[1:]))

    def encode(self, key):
        low, width, size = 0, 2**32 - 1, 4
        for start, share, divisor in self._steps(key):
            low, width = low + width // divisor * start, width // divisor * share
            while width < 2**24:
                low, width, size = low << 8, width << 8, size + 1
        point = next(p for bits in (32, 24) if (p := -(-low >> bits) << bits) < low + width)
        code = point.to_bytes(size, "big").rstrip(b"\0")
        if len(key) > 65536 and 256 * len(code) < len(key):
            return code.ljust(len(key) // 256 + 1, b"\0")
        return code
