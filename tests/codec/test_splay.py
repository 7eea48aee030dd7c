from fractions import Fraction

from hypothesis import given
from hypothesis import strategies as st

from keystore.codec._trees.splay import SplayTree, midpoint_codeword


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 2**40))))
def test_partial_sums_and_their_inverse_match_a_list_of_counts(additions):
    tree, counts = SplayTree(), [0] * 42
    for symbol, amount in additions:
        tree.add(symbol, amount)
        counts[symbol] += amount
        assert tree.total() == sum(counts)
        for a, count in enumerate(counts):
            start = sum(counts[:a]) + a
            assert tree.interval(a) == {"start": start, "width": count + 1}
            assert tree.find(start) == tree.find(start + count) == a


@given(st.integers(0, 2**60), st.integers(1, 2**60), st.integers(0, 2**60))
def test_codeword_is_the_leading_bits_of_the_midpoint(start, width, rest):
    total = start + width + rest
    length = next(k for k in range(64) if width << k >= total) + 1
    bits = int(Fraction(2 * start + width, 2 * total) * 2**length)
    got = midpoint_codeword({"start": start, "width": width}, total)
    assert got == {"bits": bits, "length": length}
