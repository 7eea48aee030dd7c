import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore.codec._trees.minimax import MinimaxTree
from tests.codec.coder_cases import assert_minimax

weights = st.integers(-4, 0) | st.integers(-56, 0)
steps = st.tuples(st.sampled_from(["increment", "decrement", "insert", "relabel"]), st.integers(0))


@given(st.dictionaries(st.integers(0, 256), weights, min_size=1), st.lists(steps, min_size=30))
def test_the_tree_is_minimax_after_every_operation(leaves, steps):
    tree = MinimaxTree(leaves)
    assert assert_minimax(tree.nodes()) == leaves
    for operation, choice in steps:
        symbol = sorted(leaves)[choice % len(leaves)]
        unused = min(set(range(257)) - set(leaves))
        if operation == "increment" and leaves[symbol] < 0:
            tree.increment(symbol)
            leaves[symbol] += 1
        elif operation == "decrement" and leaves[symbol] > -56:
            tree.decrement(symbol)
            leaves[symbol] -= 1
        elif operation == "insert":
            tree.insert(unused, symbol)
            leaves[unused] = leaves[symbol]
        elif operation == "relabel":
            tree.relabel(symbol, unused)
            leaves[unused] = leaves.pop(symbol)
        assert assert_minimax(tree.nodes()) == leaves
        assert {symbol: tree.weight(symbol) for symbol in leaves} == leaves


@pytest.mark.parametrize("weight", [-56, 0])
def test_the_tree_holds_every_symbol_at_either_extreme_of_weight(weight):
    tree = MinimaxTree({256: weight})
    for symbol in range(256):
        tree.insert(symbol, 256)
        assert set(assert_minimax(tree.nodes()).values()) == {weight}
    assert tree.nodes()[0][0] == weight + 9


def depth_of(nodes, symbol):
    links = [link for _, link in nodes]
    position, depth = links.index(~symbol), 0
    while position:
        position, depth = links.index(position - 1 + position % 2), depth + 1
    return depth


SHAPES = {
    "flat": [-8] * 256,
    "a chain": list(range(-1, -51, -1)),
    "a few heavy leaves over many light": [-2, -3, -3, -4] + [-30] * 250,
    "zipf": [-2 - rank.bit_length() for rank in range(1, 257)],
    "scattered": random.Random(0).choices(range(-40, -1), k=257),
}


@pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)
def test_an_update_changes_nodes_in_proportion_to_its_leafs_depth(shape):
    tree, rng = MinimaxTree(dict(enumerate(shape))), random.Random(1)
    for symbol in [*range(4)] * 10 + rng.choices(range(len(shape)), k=200):
        before, weight = tree.nodes(), tree.weight(symbol)
        rises = rng.random() < 0.5 if weight == shape[symbol] else weight < shape[symbol]
        (tree.increment if rises else tree.decrement)(symbol)
        changed = sum(a != b for a, b in zip(before, tree.nodes(), strict=True))
        # A step swaps two nodes. Equal weights span two levels at most, so a level takes two steps.
        assert 0 < changed <= 4 * (depth_of(before, symbol) + 1)
