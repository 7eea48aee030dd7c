"""Baselines for bench.coders: Huffman's code, and Faller, Gallager and Knuth's dynamic form."""

import heapq
from collections.abc import Iterable, Iterator

UNSEEN = 256  # the leaf of weight 0, which stands for every byte not yet seen


def static_bits(counts: Iterable[int]) -> int:
    """The length of Huffman's encoding, without the preface that would describe its code."""
    roots, bits = sorted(counts), 0
    while len(roots) > 1:
        joined = heapq.heappop(roots) + heapq.heappop(roots)
        heapq.heappush(roots, joined)
        bits += joined
    return bits


class DynamicHuffman:
    """Algorithm FGK. A new byte is sent as the codeword of UNSEEN, then its own 8 bits.

    The root is at position 0, weights never rise with position, and 2k + 1 and 2k + 2 are siblings.
    """

    def __init__(self) -> None:
        self.weight = [0]
        self.link = [~UNSEEN]  # the first child's position, or ~symbol in a leaf
        self.holder = {~UNSEEN: 0}  # the position that holds each link

    def codeword(self, byte: int) -> str:
        if ~byte not in self.holder:
            return f"{self.codeword(UNSEEN)}{byte:08b}"
        position, bits = self.holder[~byte], ""
        while position:
            bits = "10"[position & 1] + bits
            position = self.holder[(position - 1) | 1]
        return bits

    def update(self, byte: int) -> None:
        weight, holder = self.weight, self.holder
        if ~byte not in holder:
            last = len(weight) - 1
            weight += [0, 0]
            self.link += [0, 0]
            for offset, link in enumerate([last + 1, ~byte, ~UNSEEN]):
                self._place(last + offset, link)
        position = holder[~byte]
        if position == len(weight) - 2:
            # The sibling of UNSEEN weighs as much as its parent, so it may only trade with a leaf.
            equals = range(self._first_equal(position), position + 1)
            position = self._swap(position, next(at for at in equals if self.link[at] < 0))
            if position == len(weight) - 2:
                self._count_upwards(holder[position])
                weight[position] += 1
                return
        self._count_upwards(position)

    def _count_upwards(self, position: int) -> None:
        while position := self._swap(position, self._first_equal(position)):
            self.weight[position] += 1
            position = self.holder[(position - 1) | 1]
        self.weight[0] += 1

    def _first_equal(self, position: int) -> int:
        while position and self.weight[position - 1] == self.weight[position]:
            position -= 1
        return position

    def _swap(self, position: int, other: int) -> int:
        if position != other:
            link = self.link[position]
            self._place(position, self.link[other])
            self._place(other, link)
        return other

    def _place(self, position: int, link: int) -> None:
        self.link[position] = link
        self.holder[link] = position


def dynamic_codewords(data: bytes) -> Iterator[str]:
    tree = DynamicHuffman()
    for byte in data:
        yield tree.codeword(byte)
        tree.update(byte)
