"""The paper's guarantees, checked symbol by symbol and on whole strings."""

import math
import random
from collections import Counter
from fractions import Fraction
from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keystore.codec import coder as make_coder
from keystore.codec._coders.coder import primed_model
from keystore.codec._codewords import BitWriter
from tests.codec import coder_oracle
from tests.codec.coder_cases import (
    CODERS,
    HARD_INPUTS,
    assert_minimax,
    byte_strings,
    capacity,
    cost_of,
    every_coder,
    every_hard_input,
    fibonacci,
    is_prefix_free,
    krause_bound,
)
from tests.codec.coder_oracle import ESCAPE, ceil_log2, packed, smoothed_length

TREE_CODERS = [c for c in CODERS if c.name in ("simple", "dynamic", "length-restricted")]
fewer_examples = settings(max_examples=settings().max_examples // 4)


def send(model, byte):
    writer = BitWriter()
    model.write(bytes([byte]), writer)
    return writer.take_text()


def assert_bounds(coder, data, codewords, start=()):
    counts, options = +Counter(dict(enumerate(start))), coder.options
    for i, (byte, bits) in enumerate(zip(data, codewords, strict=True), sum(start) + 1):
        c, literal = counts[byte], 0 if counts[byte] else 8
        if coder.name == "simple":
            assert len(bits) <= ceil_log2(Fraction(i, c or 1)) + literal
        elif coder.name == "dynamic":
            assert len(bits) <= ceil_log2(Fraction(i + 256, c or 1)) + literal
        elif coder.name == "length-restricted":
            n, ell = 2 * (len(counts) + 1) if options["distinct"] else 256, options["ell"]
            assert len(bits) <= ceil_log2(n) + ell + literal
            assert len(bits) <= smoothed_length(c or 1, i + n, n, ell) + literal
        elif coder.name == "alphabetic":
            assert len(bits) == ceil_log2(Fraction(i - 1 + 256, c + 1)) + 1
        else:
            costs = options["costs"]
            assert cost_of(bits[: len(bits) - literal], costs) <= krause_bound(c or 1, i, costs)
        counts[byte] += 1


def assert_code_is_sound(coder, model):
    """Every byte's next codeword, were it to come now."""
    code = [send(model.copy(), byte) for byte in range(256)]
    assert is_prefix_free(code)
    if coder.name == "alphabetic":
        assert code == sorted(code)


def theorem_bound(coder, data):
    """The theorems' bounds on a whole string, with their O(n log m) terms worked out.

    The sum of log2(i / c) over a string, with c = 1 at a first occurrence, is at most H m plus the
    sum of the logarithms of the counts (Lemma 1). Putting i + n for i adds log2 C(m + n, n).
    """
    m, counts = len(data), Counter(data).values()
    entropy = sum(count * math.log2(m / count) for count in counts)
    ideal, literals = entropy + sum(map(math.log2, counts)), 8 * len(counts)
    if coder.name == "simple":
        return ideal + m + literals
    if coder.name == "alphabetic":
        return entropy + 2 * m + math.log2(math.comb(m + 255, 255))
    if coder.name == "unequal-cost":
        costs = tuple(coder.options["costs"])
        return ideal * math.log(2) / capacity(costs) + (m + literals) * max(costs)
    n = 2 * (len(counts) + 1) if coder.options.get("distinct") else 256
    bound = ideal + m + literals + math.log2(math.comb(m + n, n))
    if coder.name == "length-restricted":
        bound += m / ((2 ** min(coder.options["ell"], 200) - 1) * math.log(2))
    return bound


# Long enough that the O(n log m) terms come to a small part of a bit for each symbol.
LONG_INPUTS = {
    "nearly constant": bytes(random.Random(0).choices(b"ab", [999, 1], k=60_000)),
    "fibonacci": bytes(random.Random(1).choices(range(20), fibonacci(20), k=60_000)),
    "zipf": bytes(random.Random(2).choices(range(256), [1 / r for r in range(1, 257)], k=60_000)),
    "runs": b"".join(bytes([byte]) * 6000 for byte in range(10)),
}


@every_coder
@pytest.mark.parametrize("name", [*HARD_INPUTS, *LONG_INPUTS])
def test_a_whole_string_meets_its_theorems_bound(coder, name):
    data = (HARD_INPUTS | LONG_INPUTS)[name]
    assert coder.cost(data) <= theorem_bound(coder, data) * (1 + 1e-12)
    if coder.name != "unequal-cost":
        assert len(coder.encode(data)) == coder.cost(data) // 8 + 1


@given(byte_strings, byte_strings)
def test_alphabetic_codewords_without_the_stop_bit_sort_as_their_data_does(stem, data):
    alphabetic = make_coder("alphabetic")
    strings = sorted({stem, data, stem + data, stem + data[::-1], stem[:-1] + data})
    bits = ["".join(alphabetic.codewords(string)) for string in strings]
    assert bits == sorted(set(bits))
    for low, high in combinations(strings, 2):
        assert high.startswith(low) or alphabetic.encode(low) < alphabetic.encode(high)


def test_an_alphabetic_stream_can_sort_after_that_of_its_extension():
    alphabetic = make_coder("alphabetic")
    assert (alphabetic.encode(b"a").hex(), alphabetic.encode(b"ab").hex()) == ("61c0", "61b190")


@every_coder
@every_hard_input
def test_each_symbol_of_a_hard_input_meets_its_bound(coder, data):
    assert_bounds(coder, data, coder.codewords(data))


@every_coder
@fewer_examples
@given(byte_strings)
def test_each_symbol_meets_its_bound_and_matches_the_slow_twin(coder, data):
    codewords = list(coder.codewords(data))
    assert_bounds(coder, data, codewords)
    assert codewords == coder_oracle.codewords(coder, data)


@every_coder
def test_the_slow_twin_agrees_before_and_after_the_last_new_byte(coder):
    data = b"abracadabra" * 9 + bytes(range(256)) + b"cab" * (5 if coder.name == "simple" else 200)
    assert list(coder.codewords(data)) == coder_oracle.codewords(coder, data)


@fewer_examples
@given(st.integers(1, 70), st.booleans(), byte_strings)
def test_any_ell_meets_its_bound(ell, distinct, data):
    coder = make_coder("length-restricted", ell=ell, distinct=distinct)
    assert_bounds(coder, data, coder.codewords(data))


@given(st.floats(0.01, 10), st.floats(0.01, 10), byte_strings)
def test_any_costs_meet_their_bound(zero, one, data):
    coder = make_coder("unequal-cost", costs=(zero, one))
    assert_bounds(coder, data, coder.codewords(data))
    assert coder.decode(coder.encode(data)) == data


@every_coder
@pytest.mark.parametrize(
    "start",
    [fibonacci(75) + [0] * 181, [2**54 - 1000] + [1] * 255, [0] + [2**45] * 255],
    ids=["fibonacci", "one dominant", "flat"],
)
def test_a_stream_petabytes_long_still_meets_its_bounds_and_decodes(coder, start):
    data, model = bytes([0, 1, 74, 255, 0, 200, 2, 40]) * 3, primed_model(coder, start)
    assert_code_is_sound(coder, model)
    decoder, codewords = model.copy(), [send(model, byte) for byte in data]
    assert codewords == coder_oracle.codewords(coder, data, start)
    assert_bounds(coder, data, codewords, start)
    bits = "".join(codewords)
    assert decoder.read(packed(bits), 0, len(bits)) == (data, len(bits))


def test_a_stream_stops_with_an_error_before_its_counts_could_overflow():
    model = primed_model(make_coder("dynamic"), [2**54 - 5] + [0] * 255)
    with pytest.raises(ValueError, match="16 PiB"):
        model.write(b"abcdef", BitWriter())


@every_coder
@every_hard_input
def test_the_code_is_prefix_free_along_a_hard_input(coder, data):
    model, stride = primed_model(coder, [0] * 256), len(data) // 7 + 1
    for at in range(0, len(data) + stride, stride):
        assert_code_is_sound(coder, model)
        model.write(data[at : at + stride], BitWriter())


@every_coder
@fewer_examples
@given(byte_strings)
def test_the_code_is_prefix_free_after_any_input(coder, data):
    model = primed_model(coder, [0] * 256)
    model.write(data, BitWriter())
    assert_code_is_sound(coder, model)


def assert_tree_after_every_step(coder, data):
    model, counts, last = primed_model(coder, [0] * 256), Counter({ESCAPE: 1}), None
    for i, byte in enumerate(data, 2):  # i is the next symbol's number
        send(model, byte)
        counts[byte] += 1
        if coder.name == "length-restricted" and len(counts) == 257:
            del counts[ESCAPE]
        nodes = model.tree.nodes()
        if nodes != last:
            last, leaves = nodes, assert_minimax(nodes)
        assert nodes[0][0] <= 0
        assert leaves.keys() == counts.keys()
        if coder.name != "length-restricted":
            # The paper's window: ceil(log2(low / c)) <= -weight <= ceil(log2(high / c)).
            low, high = (i, i) if coder.name == "simple" else (max(i, 256), i + 256)
            assert all(low <= counts[a] << -w < 2 * high for a, w in leaves.items())


@pytest.mark.parametrize("coder", TREE_CODERS, ids=repr)
@every_hard_input
def test_the_tree_keeps_its_invariants_at_every_step_of_a_hard_input(coder, data):
    assert_tree_after_every_step(coder, data)


@pytest.mark.parametrize("coder", TREE_CODERS, ids=repr)
@fewer_examples
@given(byte_strings)
def test_the_tree_keeps_its_invariants_at_every_step(coder, data):
    assert_tree_after_every_step(coder, data)
