import itertools
import random

import numpy as np
import pytest
from sortedcontainers import SortedDict


def outcome(call, *arguments):
    try:
        return call(*arguments)
    except Exception as error:
        return type(error)


@pytest.mark.parametrize("size", [0, 1, 700])
def test_positions_and_their_errors_are_a_sorted_dicts(mapping_of, size):
    rng = random.Random(size)
    oracle = SortedDict({key: -key for key in rng.sample(range(-1000, 1000), size)})
    table = mapping_of(oracle, keys="int", values="int")
    edges = [0, 1, -1, size - 1, size, -size, -size - 1, 2**70, -(2**70), True, np.int16(0)]
    for index in [*edges, *range(-size, size, 13)]:
        assert outcome(table.peekitem, index) == outcome(oracle.peekitem, index)
    assert outcome(table.peekitem) == outcome(oracle.peekitem)
    for key in [*oracle.keys()[::13], *oracle.keys()[-1:], *range(-1001, 1001, 91)]:
        assert outcome(table.index, key) == outcome(oracle.index, key)


def test_start_and_stop_limit_index_as_on_a_sorted_dict(mapping_of):
    oracle = SortedDict(dict.fromkeys("bdf", b""))
    table = mapping_of(oracle, keys="str")
    limits = [None, *range(-4, 5)]
    for arguments in itertools.product("bcdf", limits, limits):
        assert outcome(table.index, *arguments) == outcome(oracle.index, *arguments)


def test_wrong_types_are_refused_as_by_a_sorted_dict(mapping_of):
    oracle = SortedDict({"a": b"", "b": b""})
    table = mapping_of(oracle, keys="str")
    for index in ("0", 1.0, None, slice(1)):
        assert outcome(table.peekitem, index) is outcome(oracle.peekitem, index) is TypeError
    assert outcome(table.index, 1) is outcome(oracle.index, 1) is TypeError


def test_a_writers_positions_follow_its_writes(open_store):
    rng, db = random.Random(1), open_store(keys="int", values="int")
    oracle = SortedDict({key: key for key in range(0, 600, 2)})
    db.update(oracle)
    for _ in range(5):
        with db.transaction(write=True) as txn:
            for step in range(40):
                key = rng.randrange(600)
                if key in oracle and step % 2:
                    del txn[key], oracle[key]
                else:
                    txn[key] = oracle[key] = step
                index = rng.randrange(-len(oracle), len(oracle))
                assert txn.peekitem(index) == oracle.peekitem(index)
                assert txn.index(oracle.peekitem(index)[0]) == index % len(oracle)
        assert db.peekitem(100) == oracle.peekitem(100)
