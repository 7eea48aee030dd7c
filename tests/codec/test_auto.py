"""The value codec "auto", against the second reader."""

import random
import zlib
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError
from keystore.codec._values.snapshot import load, train, training
from tests.codec.coder_cases import byte_strings, damaged
from tests.format_reader.values import Auto
from tests.records import records, text

RECORDS = records(2500)
SAMPLE = RECORDS[:2000] + [text(3000, seed) for seed in range(30)]
NOISE = random.Random(0).randbytes(100_000)


@cache
def trained(verbatim=0):
    saved = bytearray(train("auto", SAMPLE, 10).to_bytes()[:-4])
    saved[6] = verbatim
    return load(bytes(saved) + zlib.crc32(saved).to_bytes(4, "little"))


@cache
def reader(verbatim=0):
    return Auto(trained(verbatim).to_bytes())


def check(values, verbatim=0):
    snapshot = trained(verbatim)
    stored = list(map(snapshot.encode, values))
    assert list(map(reader(verbatim).decode, stored)) == values
    assert list(map(snapshot.decode, stored)) == snapshot.decode_many(stored) == values
    assert all(len(coded) <= len(value) + 1 for coded, value in zip(stored, values, strict=True))
    return stored


pieces = st.one_of(byte_strings, st.sampled_from(RECORDS[2000:2020]), st.just(bytes(500)))


@pytest.mark.parametrize("verbatim", [0, 64])
@given(st.lists(st.lists(pieces, max_size=4).map(b"".join), max_size=12))
def test_any_values_come_back_alone_in_batches_and_from_the_second_reader(verbatim, values):
    check(values, verbatim)


@pytest.mark.parametrize("size", [511, 512, 767, 768, 2047, 2048, 4097, 65_535, 65_536])
def test_a_long_value_is_cut_into_parts_that_copy_from_one_another(size):
    value = (NOISE[:20] + text(230, 99)) * 2 + text(size, 100)
    (stored,) = check([value[:size]])
    assert reader().form(stored) == "tokens"


def test_a_code_that_starts_like_a_zstd_frame_is_told_apart():
    snapshot = train("auto", [b"abc" * 9, b"xyz" * 9] * 5 + RECORDS[:9], 1000)
    values = [bytes([byte]) + b"abc" * 9 for byte in range(256)]
    stored = list(map(snapshot.encode, values))
    assert any(coded[1:3] == b"\xff\xff" for coded in stored)
    assert snapshot.decode_many(stored) == list(map(Auto(snapshot.to_bytes()).decode, stored))
    assert snapshot.decode_many(stored) == values


@pytest.mark.parametrize(
    ("value", "form"),
    [
        (RECORDS[-1], "tokens"),
        (text(65_537), "zstd"),
        (bytes(random.Random(0).choices(b"\x80\x81\x82\x83", k=1000)), "zstd"),
        (NOISE[:5000] * 3, "zstd"),
        (NOISE + bytes(50_000) + NOISE[::-1], "zstd"),
        (NOISE[:30], "plain"),
        (NOISE[:3000], "plain"),
        (NOISE, "plain"),
    ],
    ids=lambda each: each if isinstance(each, str) else len(each),
)
def test_each_kind_of_value_takes_the_form_that_suits_it(value, form):
    assert reader().form(*check([value])) == form


def test_records_shrink_much_further_than_with_a_zstd_dictionary():
    zstd = train("zstd", SAMPLE)
    ours, theirs = (sum(map(len, map(each.encode, RECORDS[2000:]))) for each in (trained(), zstd))
    assert ours < 0.7 * theirs


def test_a_repeat_within_a_value_costs_little():
    name = NOISE[:20].hex().encode()
    once, twice = (trained().encode(RECORDS[-1] + name * times) for times in (1, 2))
    assert len(twice) <= len(once) + 12


@pytest.mark.parametrize(
    "sample",
    [
        [],
        RECORDS[:3],
        [NOISE[i : i + 16] for i in range(0, 50_000, 16)],
        [NOISE[i : i + 500] for i in range(0, 50_000, 500)],
        [number.to_bytes(8, "big") for number in range(5000)],
    ],
    ids=["nothing", "three records", "IDs", "noise", "ints"],
)
def test_no_model_is_kept_where_none_pays_and_short_values_stay_as_they_are(sample):
    snapshot = train("auto", sample)
    assert not Auto(snapshot.to_bytes()).tokens
    assert snapshot.encode(bytes(16)) == bytes(16)
    assert len(snapshot.encode(text(3000))) < 2000


def test_ints_among_records_stay_as_they_are():
    snapshot = train("auto", RECORDS[:500] + [n.to_bytes(8, "big") for n in range(2000)], 10)
    assert snapshot.encode(bytes(8)) == bytes(8)
    assert len(snapshot.encode(RECORDS[-1])) < len(RECORDS[-1]) / 3


def test_a_model_grows_with_the_table_that_must_repay_it():
    small, large = (len(train("auto", RECORDS[:300], weight).to_bytes()) for weight in (1, 1000))
    assert 20 < small < large and small < sum(map(len, RECORDS[:300])) / 10


def test_training_is_repeatable_and_no_step_does_much_of_it():
    assert train("auto", SAMPLE, 10) == train("auto", list(SAMPLE), 10)
    steps = list(training("auto", SAMPLE, 10))
    assert max(steps) < sum(steps) / 10


@given(draw=st.data(), place=st.integers(0, 9))
def test_a_damaged_value_fails_alike_alone_and_in_a_batch(draw, place):
    stored = [trained().encode(value) for value in [*RECORDS[:9], text(2500)]]
    stored[place] = draw.draw(damaged(stored[place]))
    try:
        alone = list(map(trained().decode, stored))
    except CorruptionError:
        with pytest.raises(CorruptionError):
            trained().decode_many(stored)
    else:
        assert trained().decode_many(stored) == alone
        assert reader().decode(stored[place]) == alone[place]
