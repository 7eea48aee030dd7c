from fractions import Fraction
from functools import partial

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from keystore.codec import krause_code, mehlhorn_code, shannon_code
from tests.codec.coder_cases import cost_of, fibonacci, is_prefix_free, krause_bound
from tests.codec.coder_oracle import ceil_log2

any_counts = st.dictionaries(st.text(max_size=3), st.integers(0, 9) | st.integers(0, 2**40))
FIBONACCI = dict(enumerate(fibonacci(75)))
MANY = {k: 1000 // (k + 1) + 1 for k in range(1000)}


@given(any_counts)
@example(FIBONACCI)
@example(MANY)
def test_shannons_code_is_full_and_within_its_bound(counts):
    code, m = shannon_code(counts), sum(counts.values())
    assert code.keys() == {a for a in counts if counts[a]}
    assert is_prefix_free(code.values())
    assert all(len(code[a]) <= ceil_log2(Fraction(m, counts[a])) for a in code)
    assert sum(Fraction(1, 2 ** len(bits)) for bits in code.values()) == bool(code)


@given(any_counts)
@example(FIBONACCI)
@example(MANY)
def test_mehlhorns_code_is_ordered_and_has_its_exact_lengths(counts):
    code, total = mehlhorn_code(counts), sum(counts.values()) + len(counts)
    assert is_prefix_free(code.values())
    assert [code[a] for a in sorted(counts)] == sorted(code.values())
    assert all(len(code[a]) == ceil_log2(Fraction(total, counts[a] + 1)) + 1 for a in code)


@given(any_counts, st.tuples(st.floats(0.01, 10), st.floats(0.01, 10)))
@example(FIBONACCI, (1, 2))
@example(MANY, (1, 999))
@example(MANY, (1000, 1))
@example(dict.fromkeys(range(257), 1), (1, 257))
def test_krauses_code_is_within_its_bound(counts, costs):
    code, m = krause_code(counts, costs), sum(counts.values())
    assert code.keys() == {a for a in counts if counts[a]}
    assert is_prefix_free(code.values())
    assert all(cost_of(code[a], costs) <= krause_bound(counts[a], m, costs) for a in code)


def test_with_equal_costs_krauses_code_is_shannons_of_1948():
    # The leading bits of the sums 0, 15/39, 22/39, 28/39 and 34/39.
    code = krause_code({"a": 15, "b": 7, "c": 6, "d": 6, "e": 5}, (1, 1))
    assert code == {"a": "00", "b": "011", "c": "100", "d": "101", "e": "110"}


@pytest.mark.parametrize("code", [shannon_code, mehlhorn_code, partial(krause_code, costs=(1, 2))])
@pytest.mark.parametrize(
    ("counts", "error", "cause"),
    [
        ([1, 2], TypeError, "must map symbols"),
        ({"a": 0.5}, TypeError, "integer"),
        ({"a": -1}, ValueError, "'a' is negative"),
        ({"a": 2**54}, ValueError, "less than"),
    ],
)
def test_bad_counts_are_refused(code, counts, error, cause):
    with pytest.raises(error, match=cause):
        code(counts)
