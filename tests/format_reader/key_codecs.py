"""Saved key codecs, in exact integers."""

import zlib
from bisect import bisect_right
from fractions import Fraction
from functools import cache
from itertools import accumulate, chain, islice, repeat

from tests.format_reader.fields import Reader, bits_of, bytes_of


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

    def encode(self, key, fewest_bits=False):
        return bytes_of("".join(self.words[byte + 1] for byte in key) + self.words[0])

    def decode(self, code):
        symbols, word = [], ""
        symbol_of = {word: symbol for symbol, word in enumerate(self.words)}
        for bit in bits_of(code):
            word += bit
            if word == self.words[0]:
                return bytes(symbol - 1 for symbol in symbols)
            if word in symbol_of:
                symbols.append(symbol_of[word])
                word = ""
        raise AssertionError("the code has no end-of-key")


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
        self.starts = cache(lambda state: [0, *accumulate(w + 1 for w in self.weights(state))])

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

    def _after(self, state, column):
        return self._longest((self.phases[state[0]][column - 1], column, *state[1:]))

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
                state = self._after(state, column)

    def encode(self, key, fewest_bits=False):
        low, width, size = 0, 2**32 - 1, 4
        for start, share, divisor in self._steps(key):
            low, width = low + width // divisor * start, width // divisor * share
            while width < 2**24:
                low, width, size = low << 8, width << 8, size + 1
        choices = range(32, 23, -1) if fewest_bits else (32, 24)
        point = next(p for bits in choices if (p := -(-low >> bits) << bits) < low + width)
        code = point.to_bytes(size, "big").rstrip(b"\0")
        if len(key) > 65536 and 256 * len(code) < len(key):
            return code.ljust(len(key) // 256 + 1, b"\0")
        return code

    def decode(self, code):
        following = chain(code, repeat(0))
        offset, width = int.from_bytes(bytes(islice(following, 4)), "big"), 2**32 - 1

        def choose(starts, divisor):
            """Narrow the interval to the part that holds the code, and return that part's index."""
            nonlocal offset, width
            unit = width // divisor
            i = bisect_right(starts, offset // unit) - 1
            offset, width = offset - unit * starts[i], unit * (starts[i + 1] - starts[i])
            while width < 2**24:
                offset, width = offset << 8 | next(following), width << 8
            return i

        key, state = bytearray(), self._longest((0, 0))
        while column := choose(self.starts(state), 65536):
            first, end = self.edges[column - 1 : column + 1]
            key.append(first + choose(range(end - first + 1), end - first))
            state = self._after(state, column)
        return bytes(key)
