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


def test_an_update_moves_only_a_path_of_nodes():
    tree = MinimaxTree(dict.fromkeys(range(256), -8))
    for symbol in range(0, 256, 5):
        for update in (tree.increment, tree.decrement, tree.decrement):
            before = tree.nodes()
            update(symbol)
            assert 0 < sum(a != b for a, b in zip(before, tree.nodes(), strict=True)) <= 2 * 10
