"""Slow twins of the coders, in exact arithmetic, written from the formats in docs/coders.md."""

from collections import Counter, deque
from fractions import Fraction
from itertools import count as naturals

from keystore.codec._coders.costs import letters

ESCAPE = 256


def ceil_log2(x):
    return (-(-x.numerator // x.denominator) - 1).bit_length()


def smoothed_length(count, total, n, ell):
    """The paper's formula. With counts below 2**54, any ell above 200 gives what 200 does."""
    scale = 2 ** min(ell, 200)
    return ceil_log2(scale / ((scale - 1) * Fraction(count, total) + Fraction(1, n)))


class Tree:
    """A list of [weight, symbol or position of the first child]. Every step scans it."""

    def __init__(self, weights):
        roots = [[weight, ("leaf", symbol)] for symbol, weight in sorted(weights.items())]
        self.nodes = []
        while roots:
            roots.sort(key=lambda root: root[0])  # stable: leaves first, then the oldest parent
            self.nodes[:0] = roots[1::-1]
            position = 2 * len(weights) - 1 - len(self.nodes)
            roots = [*roots[2:], [roots[1][0] + 1, position]] if position else []

    def find(self, content):
        return [node[1] for node in self.nodes].index(content)

    def weight(self, symbol):
        return self.nodes[self.find(("leaf", symbol))][0]

    def codeword(self, symbol):
        position, bits = self.find(("leaf", symbol)), ""
        while position:
            second = 1 - position % 2
            position, bits = self.find(position - second), str(second) + bits
        return bits

    def step(self, position, change):
        node = self.nodes[position]
        equals = [at for at, other in enumerate(self.nodes) if other[0] == node[0]]
        at = equals[0] if change > 0 else equals[-1]
        node[1], self.nodes[at][1] = self.nodes[at][1], node[1]
        self.nodes[at][0] += change
        if at % 2:
            self.step(self.find(at), change)

    def set_weight(self, symbol, weight):
        while change := weight - self.weight(symbol):
            self.step(self.find(("leaf", symbol)), 1 if change > 0 else -1)

    def insert(self, symbol, like):
        last, (weight, content) = len(self.nodes) - 1, self.nodes[-1]
        self.nodes[last:] = [[weight, last + 1], [weight, content], [weight, ("leaf", symbol)]]
        self.step(last, 1)
        self.set_weight(symbol, self.weight(like))


def escaped(counts, byte, codeword):
    return codeword(byte) if counts[byte] else f"{codeword(ESCAPE)}{byte:08b}"


def simple(data, counts):
    counts[ESCAPE] = 1
    for byte in data:
        i = counts.total()
        tree = Tree({a: -ceil_log2(Fraction(i, c)) for a, c in counts.items()})
        yield escaped(counts, byte, tree.codeword)
        counts[byte] += 1


def dynamic(data, counts, ell=None, distinct=False):
    i, seen = counts.total() + 1, len(counts)

    def weight(symbol):
        n = 2 * (seen + 1) if distinct else 256
        if ell is None:
            return -ceil_log2(Fraction(i + n, counts[symbol]))
        return -smoothed_length(counts[symbol], i + n, n, ell)

    if ell is None or seen < 256:
        counts[ESCAPE] = 1
    tree, queue = Tree({a: weight(a) for a in counts}), deque(sorted(counts))
    for byte in data:
        yield escaped(counts, byte, tree.codeword)
        if not counts[byte]:
            seen += 1
            if ell is not None and seen == 256:
                tree.nodes[tree.find(("leaf", ESCAPE))][1] = ("leaf", byte)
                queue[queue.index(ESCAPE)] = byte
            else:
                tree.insert(byte, ESCAPE)
                queue.append(byte)
        i += 1
        counts[byte] += 1
        for symbol in (byte, queue[0]):
            tree.set_weight(symbol, weight(symbol))
        queue.rotate(-1)


def alphabetic(data, counts):
    for byte in data:
        total, width = counts.total() + 256, counts[byte] + 1
        start = byte + sum(c for a, c in counts.items() if a < byte)
        length = ceil_log2(Fraction(total, width)) + 1
        yield f"{int((start + Fraction(width, 2)) / total * 2**length):0{length}b}"
        counts[byte] += 1


def unequal_cost(data, counts, costs):
    share, cheap = letters(tuple(costs))
    counts[ESCAPE] = 1
    ranked = sorted(counts, key=lambda a: (-counts[a], a))

    def codeword(symbol):
        earlier = ranked[: ranked.index(symbol)]
        if max(costs) >= 257 * min(costs):
            return str(cheap) * len(earlier) + str(1 - cheap)
        scale = 2 ** (64 - counts.total().bit_length())
        point, width, bits = sum(counts[a] for a in earlier) * scale, counts.total() * scale, ""
        while width > counts[symbol] * scale:
            cut = width * share // 2**64
            if point < cut:
                width, bits = cut, bits + str(cheap)
            else:
                point, width, bits = point - cut, width - cut, bits + str(1 - cheap)
        return bits

    for byte in data:
        yield escaped(counts, byte, codeword)
        if counts[byte]:
            at = ranked.index(byte)
            front = next(k for k in naturals() if counts[ranked[k]] == counts[byte])
            ranked[at], ranked[front] = ranked[front], byte
        else:
            ranked.append(byte)
        counts[byte] += 1


def codewords(coder, data, counts=()):
    """What `coder` should send for each byte, after starting from a list of counts."""
    twins = {"simple": simple, "alphabetic": alphabetic, "unequal-cost": unequal_cost}
    start = +Counter(dict(enumerate(counts)))
    return list(twins.get(coder.name, dynamic)(data, start, **coder.options))


def packed(bits):
    """Bits as bytes, with zeros to fill the last."""
    return bytes(int(bits[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(bits), 8))
