import random
from bisect import bisect_left

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError
from keystore._blocks.block import fit, pack, search, unpack
from keystore._blocks.entries import INLINE, LARGE, Entries
from tests import format_reader

NAME = b"\x10name"


def entries_of(rows):
    entries = Entries()
    for code, value, kind in rows:
        entries.add(code, value, kind)
    return entries


def rows_of(entries):
    return [(entries.key(i), *entries.value(i)) for i in range(len(entries))]


def random_codes(rng):
    """Codes that branch off each other at every depth, with short and long tails."""
    alphabet = rng.choice([b"\0\xff", b"\0\x7f\x80\xff", bytes(range(256))])
    longest = rng.choice([2, 6, 40, 200])
    codes = [bytes(rng.choices(alphabet, k=rng.choice([0, 0, 3, 150])))]
    stem = rng.choice([0, len(codes[0])])
    for _ in range(rng.choice([0, 3, 20, 254])):
        base = rng.choice(codes)
        tail = rng.choices(alphabet, k=rng.randint(0, longest))
        codes.append(base[: rng.randint(min(stem, len(base)), len(base))] + bytes(tail))
    return sorted(set(codes))


def random_values(rng, count):
    width = rng.randint(0, 10)
    if rng.random() < 0.3:
        return [
            (rng.randbytes(rng.randint(0, 90)), rng.choice([INLINE, LARGE])) for _ in range(count)
        ]
    spread = 1 << rng.randint(0, 8 * width)
    least, order = rng.randint(0, 256**width - spread), rng.choice(["little", "big"])
    return [((least + rng.randrange(spread)).to_bytes(width, order), INLINE) for _ in range(count)]


def random_rows(rng):
    codes = random_codes(rng)
    return [
        (code, *value) for code, value in zip(codes, random_values(rng, len(codes)), strict=True)
    ]


def block_of(rows):
    return pack(entries_of(rows), 0, len(rows), NAME)


@pytest.mark.parametrize("seed", range(8))
def test_a_block_unpacks_to_its_entries_as_the_format_says(seed):
    rng = random.Random(seed)
    for _ in range(60):
        rows = random_rows(rng)
        block = block_of(rows)
        assert rows_of(unpack(block, Entries())) == rows
        assert format_reader.block_entries(format_reader.unseal(NAME, block)) == rows


@pytest.mark.parametrize("seed", range(8))
def test_a_search_agrees_with_bisection(seed):
    rng = random.Random(seed)
    for _ in range(60):
        rows = random_rows(rng)
        block, codes = block_of(rows), [row[0] for row in rows]
        stored = {code: (value, kind) for code, value, kind in rows}
        for code in codes:
            cut = code[: rng.randint(0, len(code))]
            for sought in (code, code + b"\0", code[:-1], cut, cut + rng.randbytes(1)):
                assert search(block, sought) == (bisect_left(codes, sought), stored.get(sought))


def test_an_empty_block_holds_nothing():
    block = block_of([])
    assert len(unpack(block, Entries())) == 0
    assert search(block, b"") == search(block, b"a") == (0, None)


@given(st.integers(0, 10**6), st.integers(0, 3000))
def test_fit_takes_all_that_the_limit_allows(seed, limit):
    rows = random_rows(random.Random(seed))
    end = fit(entries_of(rows), 0, limit)
    assert end == 0 or len(block_of(rows[:end])) <= limit
    assert end == len(rows) or len(block_of(rows[: end + 1])) > limit


def test_long_codes_that_pack_well_still_make_blocks_of_bounded_memory():
    entries = entries_of((b"x" * 100_000 + bytes([i]), b"", INLINE) for i in range(200))
    end = fit(entries, 0, 1 << 20)
    assert end == 4
    assert len(unpack(pack(entries, 0, end, NAME), Entries())) == 4
    with pytest.raises(CorruptionError):
        unpack(pack(entries, 0, 200, NAME), Entries())


@pytest.mark.parametrize("order", ["little", "big"])
def test_nearby_numbers_take_only_the_bits_in_which_they_differ(order):
    rows = [(bytes([i]), (10**15 + i).to_bytes(8, order), INLINE) for i in range(128)]
    bare = [(code, b"", INLINE) for code, _, _ in rows]
    assert len(block_of(rows)) - len(block_of(bare)) == 128 * 7 // 8 + 9


def test_a_damaged_block_gives_entries_or_a_corruption_error():
    rng, refused = random.Random(0), 0
    for _ in range(300):
        rows = random_rows(rng)
        whole = block_of(rows)
        for _ in range(10):
            block = bytearray(whole[: rng.choice([len(whole), rng.randint(1, len(whole))])])
            block[rng.randrange(min(len(block), rng.choice([12, 10**6])))] = rng.randrange(256)
            try:
                assert search(bytes(block), rng.choice(rows)[0])[0] <= 255
                assert len(unpack(bytes(block), Entries())) == block[4]
            except CorruptionError:
                refused += 1
    assert refused > 1000
