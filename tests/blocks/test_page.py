"""Pages with their blocks, and the blocks of format 1."""

import random
from bisect import bisect_left
from itertools import accumulate, pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError
from keystore._blocks.entries import INLINE, Entries
from keystore._blocks.page import PageView, draft, named

from . import oracle
from .rows import as_a_codec_gives, codes_near, entries_of, random_codes, rows_of, with_values

NAME = b"\x10name"


def view(record, name=NAME):
    return PageView(name, record, "the run")


def read(record, name=NAME):
    return rows_of(view(record, name).unpack(Entries()))


def random_rows(rng):
    return with_values(rng, as_a_codec_gives(random_codes(rng)))


def pages_of(rows, size=4080, block_size=512):
    """Each page that the rows are cut into, with its rows."""
    entries, low = entries_of(rows), 0
    while low < len(rows):
        page, high = draft(entries, low, size, block_size)
        yield named(NAME, page), rows[low:high]
        low = high


def random_pages(rng):
    return pages_of(random_rows(rng), rng.choice([200, 4080, 30_000]), rng.choice([30, 512, 9000]))


def random_format_1_blocks(rng):
    rows = with_values(rng, random_codes(rng))
    yield oracle.format_1_block(NAME, rows), rows


either_format = pytest.mark.parametrize("make", [random_pages, random_format_1_blocks])


def check_bytes(record, rows):
    ends = [0, *accumulate(oracle.block_counts(record))]
    assert record == oracle.page(NAME, [rows[low:high] for low, high in pairwise(ends)])


def check_reads(rng, record, rows):
    page, codes = view(record), [row[0] for row in rows]
    assert (page.count, read(record)) == (len(rows), rows)
    stored = {code: (value, kind) for code, value, kind in rows}
    for code in codes:
        for sought in codes_near(rng, code):
            assert page.search(sought) == (bisect_left(codes, sought), stored.get(sought))


@pytest.mark.parametrize("seed", range(4))
def test_a_page_has_the_bytes_that_the_format_describes(seed):
    rng = random.Random(seed)
    for _ in range(100):
        for record, rows in random_pages(rng):
            check_bytes(record, rows)


@either_format
@pytest.mark.parametrize("seed", range(4))
def test_unpacking_gives_the_entries_and_a_search_agrees_with_bisection(seed, make):
    rng = random.Random(seed)
    for _ in range(100):
        for record, rows in make(rng):
            check_reads(rng, record, rows)


def test_codes_may_branch_and_end_at_every_bit_around_a_words_edge():
    rng = random.Random(0)
    for branch in range(0, 130, 3):
        for tail in (*range(3), *range(54, 60), *range(110, 116)):
            size = (branch + tail) // 8 + 1
            one, last = 1 << 8 * size - 1 - branch, 1 << 8 * size - 1 - branch - tail
            numbers = {0, one - 1, one, one | last, one | (one - last), 256**size - 1}
            codes = [n.to_bytes(size, "big") + bytes(rng.randrange(3)) for n in sorted(numbers)]
            for record, rows in pages_of(with_values(rng, codes)):
                check_bytes(record, rows)
                check_reads(rng, record, rows)


STEM = random.Random(0).randbytes(200_000)
ODD_CODES = {
    "empty": [b""],
    "empty and others": [b"", b"\0\0\1", b"\x80"],
    "only zeros": [bytes(300), bytes(300) + b"\1", b"\1"],
    "ending in zeros": [b"a" + bytes(255), b"b", b"c" + bytes(255), b"c" + bytes(254) + b"\1"],
    "long and alike": [STEM + bytes([i]) for i in range(1, 10)],
    "long and unlike": [bytes([i]) + STEM for i in range(4)],
    "short and long in turn": sorted([b"\1", b"\1" + STEM, b"\2", b"\2" + bytes(99_999) + b"\1"]),
}


@pytest.mark.parametrize("name", ODD_CODES)
def test_odd_codes_come_back(name):
    rng = random.Random(0)
    for record, rows in pages_of(with_values(rng, ODD_CODES[name])):
        check_bytes(record, rows)
        check_reads(rng, record, rows)


@pytest.mark.parametrize("codes", [[b"b", b"a"], [b"a", b"a"], [b"a", b"a\0"], [b"ab", b"a"]])
def test_codes_that_do_not_ascend_are_not_packed(codes):
    with pytest.raises(CorruptionError, match="out of order"):
        list(pages_of([(code, b"", INLINE) for code in codes]))


def test_an_empty_page_holds_nothing():
    page = named(NAME, draft(Entries(), 0, 4080, 512)[0])
    assert page == oracle.page(NAME, [])
    for record in (page, oracle.page(NAME, [], b""), oracle.format_1_block(NAME, [])):
        assert read(record) == []
        assert view(record).search(b"") == view(record).search(b"a") == (0, None)


@given(st.integers(0, 10**6), st.integers(900, 4080), st.integers(30, 600))
def test_a_page_takes_nearly_all_that_its_size_allows(seed, size, block_size):
    rows = [row for row in random_rows(random.Random(seed)) if len(row[0]) < 400]
    for (record, _), (_, later) in pairwise(pages_of(rows, size, block_size)):
        assert len(record) <= size
        held = read(record)
        ends = [0, *accumulate(oracle.block_counts(record))]
        groups = [held[low:high] for low, high in pairwise(ends)]
        assert len(oracle.page(NAME, [*groups, later[:1]])) > size


def test_long_codes_that_pack_well_still_make_pages_of_bounded_memory():
    rows = [(b"x" * 100_000 + bytes([i]), b"", INLINE) for i in range(1, 101)]
    assert [len(read(record)) for record, _ in pages_of(rows)] == [4] * 25
    for record in (oracle.page(NAME, [rows]), oracle.format_1_block(NAME, rows)):
        with pytest.raises(CorruptionError):
            read(record)


@pytest.mark.parametrize("order", ["little", "big"])
def test_nearby_numbers_take_only_the_bits_in_which_they_differ(order):
    rows = [(bytes([i + 1]), (10**15 + i).to_bytes(8, order), INLINE) for i in range(128)]
    ((full, _),), ((bare, _),) = pages_of(rows), pages_of([(row[0], b"", INLINE) for row in rows])
    assert len(full) - len(bare) == 128 * 7 // 8 + 9


@either_format
def test_a_page_is_sealed_for_its_name_and_can_be_renamed(make):
    for seed in range(10):
        record, rows = next(make(random.Random(seed)))
        renamed = view(record).renamed(b"other")
        assert read(renamed, b"other") == rows
        with pytest.raises(CorruptionError, match=f"the run: page {NAME.hex()} fails its checksum"):
            view(renamed)


@either_format
def test_every_flipped_bit_fails_a_checksum_and_misleads_no_search(make):
    rng, flips = random.Random(1), 0
    while flips < 30_000:
        record, rows = next(make(rng))
        for bit in range(8 * len(record) if len(record) < 700 else 0):
            damaged = bytearray(record)
            damaged[bit // 8] ^= 1 << bit % 8
            with pytest.raises(CorruptionError, match="fails its checksum"):
                page, i = view(bytes(damaged)), rng.randrange(len(rows))
                assert page.search(rows[i][0]) == (i, rows[i][1:])
                page.unpack(Entries())
            flips += 1


@either_format
def test_damage_under_valid_checksums_gives_entries_or_a_corruption_error(make):
    rng, refused = random.Random(0), 0
    for _ in range(300):
        whole, rows = next(make(rng))
        for _ in range(10):
            body = bytearray(whole[4 : rng.choice([len(whole), rng.randint(5, len(whole))])])
            body[rng.randrange(min(len(body), rng.choice([12, 10**6])))] = rng.randrange(256)
            out = entries_of(rows[:1])
            try:
                page = view(oracle.sealed(NAME, bytes(body)))
                assert 0 <= page.search(rng.choice(rows)[0])[0] <= page.count
                assert len(page.unpack(out)) == 1 + page.count
            except CorruptionError:
                assert rows_of(out) == rows[:1]
                refused += 1
    assert 1000 < refused < 3000
