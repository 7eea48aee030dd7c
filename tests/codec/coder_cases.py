"""Coders and inputs that the tests of the one-pass coders share."""

import math
import random
from functools import cache
from itertools import pairwise

import pytest
from hypothesis import strategies as st

from keystore.codec import coder

CODERS = [
    coder("simple"),
    coder("dynamic"),
    coder("length-restricted"),
    coder("length-restricted", ell=1),
    coder("length-restricted", ell=10**6),
    coder("length-restricted", ell=1, distinct=True),
    coder("length-restricted", ell=3, distinct=True),
    coder("alphabetic"),
    coder("unequal-cost"),
    coder("unequal-cost", costs=(1, 3)),
    coder("unequal-cost", costs=(2.5, 0.7)),
    coder("unequal-cost", costs=(1, 256)),
    coder("unequal-cost", costs=(257, 1)),
    coder("unequal-cost", costs=(1e-6, 1e6)),
]
every_coder = pytest.mark.parametrize("coder", CODERS, ids=repr)


def fibonacci(count):
    numbers = [1, 1]
    while len(numbers) < count:
        numbers.append(numbers[-1] + numbers[-2])
    return numbers


def _hard_inputs():
    rng = random.Random(0)
    runs = b"".join(bytes([byte]) * count for byte, count in enumerate(fibonacci(17)))
    return {
        "empty": b"",
        "one byte": b"\0",
        "one symbol repeated": b"\xff" * 3000,
        "all 256": bytes(range(256)) * 5,
        "all 256 after a long run": b"a" * 2500 + bytes(range(255, -1, -1)) * 2,
        "fibonacci, rare first": runs + bytes(range(18)),
        "fibonacci, rare last": runs[::-1] + bytes(range(18)),
        "fibonacci, shuffled": bytes(rng.sample(runs, len(runs))),
        "switch half way": bytes(
            rng.choices(b"abcd", [20, 5, 2, 1], k=1500)
            + rng.choices(b"zyxwd", [20, 9, 3, 1, 1], k=1500)
        ),
        "uniform": rng.randbytes(3000),
    }


HARD_INPUTS = _hard_inputs()
every_hard_input = pytest.mark.parametrize("data", HARD_INPUTS.values(), ids=HARD_INPUTS)

# Plain random bytes seldom repeat, so mix in runs from a small alphabet.
_runs = st.tuples(st.sampled_from(b"\0\1abc\xff") | st.integers(0, 255), st.integers(1, 40))
byte_strings = st.binary(max_size=300) | st.lists(_runs, max_size=20).map(
    lambda runs: b"".join(bytes([byte]) * count for byte, count in runs)
)


@st.composite
def damaged(draw, data):
    """`data` with a bit flipped, its end cut off, or a stretch replaced."""
    at = draw(st.integers(0, len(data) - 1))
    flipped = data[:at] + bytes([data[at] ^ 1 << draw(st.integers(0, 7))]) + data[at + 1 :]
    spliced = data[:at] + draw(st.binary(max_size=9)) + data[at + draw(st.integers(0, 9)) :]
    return draw(st.sampled_from([flipped, data[:at], spliced]).filter(data.__ne__))


def is_prefix_free(codewords):
    return not any(b.startswith(a) for a, b in pairwise(sorted(codewords)))


def cost_of(bits, costs):
    return bits.count("0") * costs[0] + bits.count("1") * costs[1]


@cache
def capacity(costs):
    low, high = math.log(2) / max(costs), math.log(2) / min(costs)
    for _ in range(200):
        middle = (low + high) / 2
        if math.exp(-middle * max(costs)) > -math.expm1(-middle * min(costs)):
            low = middle
        else:
            high = middle
    return low


def krause_bound(count, total, costs):
    """The most that a codeword may cost, with room for the rounding of this sum."""
    return (math.log(total / count) / capacity(tuple(costs)) + max(costs)) * (1 + 1e-12)


def assert_minimax(nodes):
    """Check the sibling property, and return each leaf's weight."""
    weights = [weight for weight, _ in nodes]
    assert weights == sorted(weights, reverse=True)
    parents = [(weight, link) for weight, link in nodes if link >= 0]
    assert sorted(link for _, link in parents) == list(range(1, len(nodes), 2))
    assert all(weight == weights[link] + 1 for weight, link in parents)
    leaves = {~link: weight for weight, link in nodes if link < 0}
    assert len(leaves) == len(parents) + 1
    # By Kraft's inequality, no tree for these leaves has a lighter root.
    assert weights[0] == (sum(1 << 64 + w for w in leaves.values()) - 1).bit_length() - 64
    return leaves
