import math
import random
from collections import Counter
from fractions import Fraction

import pytest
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


def splayed(tree, symbol):
    """Sleator and Tarjan's bottom-up splay, on nested (left, symbol, right). Inserts too."""
    path = []
    while tree and tree[1] != symbol:
        path.append(tree)
        tree = tree[2 if symbol > tree[1] else 0]
    left, _, right = tree or (None, symbol, None)
    while path:
        parent = path.pop()
        grandparent = path.pop() if path else None
        if grandparent and symbol < parent[1] < grandparent[1]:
            right = (right, parent[1], (parent[2], *grandparent[1:]))
        elif grandparent and symbol > parent[1] > grandparent[1]:
            left = ((*grandparent[:2], parent[0]), parent[1], left)
        else:
            for node in filter(None, (parent, grandparent)):
                if symbol < node[1]:
                    right = (right, *node[1:])
                else:
                    left = (*node[:2], left)
    return left, symbol, right


def depths(tree, depth=0):
    return (
        {tree[1]: depth} | depths(tree[0], depth + 1) | depths(tree[2], depth + 1) if tree else {}
    )


@given(st.lists(st.integers(0, 30), min_size=20))
def test_each_addition_leaves_the_shape_that_a_textbook_splay_does(symbols):
    tree, textbook = SplayTree(), None
    for symbol in symbols:
        tree.add(symbol, 1)
        textbook = splayed(textbook, symbol)
        assert tree.depths() == depths(textbook)


@pytest.mark.parametrize(
    "symbols",
    [
        list(range(128)) * 20,  # keeps a tree that only rotates to the root a chain
        [*range(128), *random.Random(0).choices([0, 64, 127], [1, 1, 20], k=2500)],
    ],
    ids=["in order", "skewed"],
)
def test_the_nodes_passed_stay_within_the_static_optimality_bound(symbols):
    tree, passed = SplayTree(), 0
    for symbol in sorted(set(symbols)):
        tree.add(symbol, 1)
    for symbol in symbols:
        passed += tree.depths()[symbol]
        tree.add(symbol, 1)
    # The access lemma with counts as weights: each access, and the most that the potential falls.
    m = len(symbols)
    assert passed <= m + sum((3 * c + 1) * math.log2(m / c) for c in Counter(symbols).values())


@given(st.integers(0, 2**60), st.integers(1, 2**60), st.integers(0, 2**60))
def test_codeword_is_the_leading_bits_of_the_midpoint(start, width, rest):
    total = start + width + rest
    length = next(k for k in range(64) if width << k >= total) + 1
    bits = int(Fraction(2 * start + width, 2 * total) * 2**length)
    got = midpoint_codeword({"start": start, "width": width}, total)
    assert got == {"bits": bits, "length": length}
