import os
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore._blocks.entries import DELETED, INLINE, Entries
from tests.blocks.rows import entries_of, rows_of

stems = st.sampled_from([b"", b"\0" * 7, b"shared by many keys/"])
tails = st.lists(st.sampled_from([0, 1, 255]), max_size=9).map(bytes)
keys = st.builds(bytes.__add__, stems, tails)


def numbered(keys):
    return [(key, b"%d" % i, INLINE) for i, key in enumerate(keys)]


@given(st.lists(keys, max_size=30), st.integers(1, 20))
def test_sorting_keeps_the_last_of_equal_keys(keys, copies):
    rows = numbered(key + bytes(i % 3) for i in range(copies) for key in keys)
    entries = entries_of(rows)
    entries.sort()
    assert rows_of(entries) == sorted({row[0]: row for row in rows}.values())


@pytest.mark.parametrize("cores", [1, 2])
@pytest.mark.parametrize("distinct", [1, 2, 300, 1 << 40])
def test_a_long_sort_in_two_halves_keeps_the_last_of_equal_keys(monkeypatch, cores, distinct):
    monkeypatch.setattr(os, "cpu_count", lambda: cores)
    r = random.Random(0)
    rows = numbered(b"a shared stem/%d" % r.randrange(distinct) for _ in range(40_000))
    entries = entries_of(rows)
    entries.sort()
    assert rows_of(entries) == sorted({row[0]: row for row in rows}.values())


@given(st.sets(keys), st.dictionaries(keys, st.sampled_from([INLINE, DELETED])))
def test_merging_agrees_with_a_dict(held, changed):
    before = numbered(sorted(held))
    changes = [(key, b"new", kind) for key, kind in sorted(changed.items())]
    displaced = Entries()
    after = entries_of([(b"\xff before start", b"", INLINE), *before])
    after.merge(1, entries_of(changes), 0, len(changes), displaced)
    expected = {row[0]: row for row in before + changes}
    assert after.key(0) == b"\xff before start"
    assert rows_of(after)[1:] == sorted(row for row in expected.values() if row[2] != DELETED)
    assert rows_of(displaced) == [row for row in before if row[0] in changed]


@given(st.sets(keys, min_size=2, max_size=2))
def test_a_separator_is_the_shortest_prefix_above_the_key_before(pair):
    low, high = sorted(pair)
    shortest = next(high[:n] for n in range(len(high) + 1) if high[:n] > low)
    assert entries_of(numbered([low, high])).separator(1) == shortest
