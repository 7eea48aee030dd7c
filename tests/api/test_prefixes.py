import itertools
import random

import pytest

import keystore

ALPHABETS = {
    "bytes": ([b"\x00", b"\xff", b"a"], b"".join),
    # The first two share a lead byte, and the last two share three bytes.
    "str": (["é", "è", "\x00", "\U0001f600", "\U0001f601"], "".join),
    # Packed, "a" begins as "a\0" does, and () as (None,) does.
    "tuple": (["a", "a\x00", (), (None,), None, 0], tuple),
}


@pytest.mark.parametrize("keys", ALPHABETS)
@pytest.mark.parametrize("seed", range(2))
def test_prefixes_are_those_that_a_lookup_of_each_would_find(mapping_of, keys, seed):
    symbols, join = ALPHABETS[keys]
    rng = random.Random(seed)
    every = [join(word) for size in range(5) for word in itertools.product(symbols, repeat=size)]
    stored = {key: rng.randrange(99) for key in every[seed:] if not key or rng.random() < 0.4}
    table = mapping_of(stored, keys=keys, values="int")
    for key in [*every[:40], *rng.sample(every, 100)]:
        expected = [(key[:n], stored[key[:n]]) for n in range(len(key) + 1) if key[:n] in stored]
        assert list(table.prefixes(key)) == expected
        assert table.longest_prefix(key) == (expected[-1] if expected else None)


def test_an_empty_table_has_no_prefixes(mapping_of):
    table = mapping_of({})
    assert (list(table.prefixes(b"a")), table.longest_prefix(b"")) == ([], None)


@pytest.fixture
def seeks(monkeypatch):
    calls, scan = [], keystore.TransactionTable._scan

    def counted(*arguments):
        calls.append(None)
        return scan(*arguments)

    monkeypatch.setattr(keystore.TransactionTable, "_scan", counted)
    return calls


@pytest.mark.parametrize("size", [60_000, 100_000])
def test_a_long_key_takes_few_seeks_even_past_the_limit(db, seeks, size):
    key = b"x" * size
    db.update({key[:3]: b"1", key[:40_000]: b"2", key[:50_000] + b"a": b"3"})
    db.update((key[:10] + b"%04d" % n, b"") for n in range(1000))
    assert list(db.prefixes(key)) == [(key[:3], b"1"), (key[:40_000], b"2")]
    assert 2 <= len(seeks) <= 5


def test_the_longest_prefix_does_not_visit_the_others(db, seeks):
    db.update((b"x" * n, b"") for n in range(100))
    assert db.longest_prefix(b"x" * 200) == (b"x" * 99, b"")
    assert len(seeks) == 1


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda db: list(db.prefixes(b"abc")), [(b"a", b"1"), (b"ab", b"2")]),
        (lambda db: db.longest_prefix(b"abc"), (b"ab", b"2")),
    ],
)
def test_a_commit_between_two_seeks_is_not_seen(db, monkeypatch, call, expected):
    db.update({b"a": b"1", b"ab": b"2", b"abb": b"3"})
    scan = keystore.TransactionTable._scan

    def scan_and_commit(*arguments):
        db.update({b"": b"new", b"a": b"new", b"ab": b"new"})
        return scan(*arguments)

    monkeypatch.setattr(keystore.TransactionTable, "_scan", scan_and_commit)
    assert call(db) == expected
    assert db[b"a"] == b"new"


def test_a_wrong_key_is_refused_at_the_call(db):
    with pytest.raises(TypeError, match="must be bytes"):
        db.prefixes("text")


def test_int_keys_have_no_prefixes(open_store):
    db = open_store(keys="int")
    for call in (db.prefixes, db.longest_prefix, lambda key: db.range(prefix=key)):
        with pytest.raises(keystore.Error, match="int keys have no prefixes"):
            call(0)
