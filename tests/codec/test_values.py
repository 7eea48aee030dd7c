import contextlib
import random
import subprocess
import sys
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError
from keystore.codec import coder
from keystore.codec._values.snapshot import describe, load, resolve, train
from tests.codec.coder_cases import CODERS, HARD_INPUTS, byte_strings, damaged, every_coder
from tests.codec.coder_oracle import codewords, packed

NAMES = ["simple", "dynamic", "length-restricted", "alphabetic", "unequal-cost", "zstd"]
every_name = pytest.mark.parametrize("spec", NAMES)
every_spec = pytest.mark.parametrize("spec", [*map(describe, CODERS), "zstd"])

WORDS = b"the tree is a test of these three letters that settle into its states".split()
_rng = random.Random(0)
LINES = [b" ".join(_rng.choices(WORDS, k=_rng.randint(5, 12))) for _ in range(1500)]


@cache
def trained(spec):
    return train(spec, LINES[:1000])


def sealed(data):
    return data + zlib.crc32(data).to_bytes(4, "little")


@every_coder
def test_a_spec_names_an_equal_coder(coder):
    spec = describe(coder)
    assert spec.isascii()
    assert resolve(spec) == (coder.name if coder == type(coder)(coder.name) else coder)


def test_equal_coders_have_one_spec():
    assert describe(coder("length-restricted", ell=4)) == "length-restricted"
    assert describe(coder("unequal-cost", costs=[1.0, 2.0])) == 'unequal-cost {"costs":[1,2]}'
    assert (
        describe(coder("length-restricted", ell=2, distinct=True))
        == 'length-restricted {"distinct":true,"ell":2}'
    )


@pytest.mark.parametrize("name", ["none", *NAMES])
def test_a_name_is_its_own_spec(name):
    assert describe(name) == resolve(name) == name


def test_a_bad_value_codec_is_refused_with_the_choices():
    with pytest.raises(ValueError, match=r"'gzip'.*none.*dynamic.*zstd"):
        describe("gzip")
    with pytest.raises(TypeError, match="name or a Coder, not bytes"):
        describe(b"dynamic")


def test_zstd_training_survives_a_sample_that_starts_with_a_few_tiny_values():
    # In a process of its own, since zstandard up to 0.25 crashes on such samples.
    script = """
from keystore.codec._values.snapshot import train
large = bytes(range(256)) * 16
for tiny in range(12):
    for count in (1, 2, 3):
        snapshot = train("zstd", [b""] * 100 + [b"1"] * tiny + [large] * count)
        assert snapshot.decode(snapshot.encode(large)) == large
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)


@every_spec
@given(sample=st.lists(byte_strings, max_size=4), value=byte_strings)
def test_a_value_decodes_from_a_reloaded_snapshot_and_grows_a_byte_at_most(spec, sample, value):
    snapshot = train(spec, sample)
    stored = snapshot.encode(value)
    assert load(snapshot.to_bytes()).decode(stored) == value
    assert len(stored) < len(value) or stored == (value and b"\0" + value)


@every_spec
@pytest.mark.parametrize("sample", [LINES, [bytes(range(256))], [b"a" * 10**6]], ids=len)
def test_hard_values_round_trip_whatever_the_sample(spec, sample):
    snapshot = train(spec, sample)
    for value in HARD_INPUTS.values():
        assert snapshot.decode(snapshot.encode(value)) == value


@every_name
def test_a_shrunk_value_starts_with_its_raw_length(spec):
    assert trained(spec).encode(b"t" * 100)[:1] == b"\x64"
    assert trained(spec).encode(b"t" * 300)[:2] == b"\xac\x02"


@every_coder
def test_a_value_is_coded_from_the_counts_that_the_snapshot_stores(coder):
    counts = [min(127, b"".join(LINES[:20]).count(byte)) for byte in range(256)]
    snapshot = load(sealed(b"\1" + describe(coder).encode() + b"\n" + bytes(counts)))
    value = b"e t" * 30 + b"?"
    coded = bytes([len(value)]) + packed("".join(codewords(coder, value, counts)))
    assert snapshot.encode(value) == (coded if len(coded) < len(value) else b"\0" + value)


@every_name
def test_short_values_shrink_because_of_the_snapshot(spec):
    def size(snapshot):
        return sum(len(snapshot.encode(line)) for line in LINES[1000:])

    assert size(trained(spec)) < 0.8 * size(train(spec, []))
    assert size(trained(spec)) < 0.8 * sum(map(len, LINES[1000:]))


@pytest.mark.parametrize("spec", NAMES[1:])
def test_a_long_value_unlike_the_sample_still_shrinks(spec):
    value = bytes(random.Random(1).choices(b"\x80\x81\x82\x83", k=1_200_000))
    stored = trained(spec).encode(value)
    assert len(stored) < 0.6 * len(value)
    assert trained(spec).decode(stored) == value


@every_name
def test_threads_share_a_snapshot(spec):
    snapshot, values = load(trained(spec).to_bytes()), [line * 20 for line in LINES[:100]]
    with ThreadPoolExecutor(4) as pool:
        stored = list(pool.map(snapshot.encode, values))
        assert list(pool.map(snapshot.decode, stored)) == values
    assert stored == [trained(spec).encode(value) for value in values]


@every_name
@given(draw=st.data(), line=st.sampled_from(LINES[:20]))
def test_a_damaged_value_is_refused_or_has_the_length_that_it_claims(spec, draw, line):
    stored = draw.draw(damaged(trained(spec).encode(line)).filter(lambda s: s and 0 < s[0] < 128))
    with contextlib.suppress(CorruptionError):
        assert len(trained(spec).decode(stored)) == stored[0]


@every_name
def test_a_truncated_or_extended_value_is_refused(spec):
    stored = trained(spec).encode(LINES[0] * 3)
    for bad in (*(stored[:size] for size in range(1, len(stored))), stored + b"\0", b"\0"):
        with pytest.raises(CorruptionError):
            trained(spec).decode(bad)


@every_name
@pytest.mark.parametrize("length", [b"\x80\x80\x80\x80\x04", b"\xff\xff\xff\xff\x7f", b"\xff" * 9])
def test_a_false_length_allocates_nothing(spec, length):
    stored = length + trained(spec).encode(LINES[0])[1:]
    tracemalloc.start()
    try:
        with pytest.raises(CorruptionError):
            trained(spec).decode(stored)
        assert tracemalloc.get_traced_memory()[1] < 4 * 2**20
    finally:
        tracemalloc.stop()


@every_name
@given(draw=st.data())
def test_a_damaged_snapshot_is_refused(spec, draw):
    with pytest.raises(CorruptionError):
        load(draw.draw(damaged(trained(spec).to_bytes())))


@every_name
@given(draw=st.data())
def test_a_damaged_snapshot_with_a_good_checksum_is_refused_or_works(spec, draw):
    data = trained(spec).to_bytes()[:-4]
    data = sealed(draw.draw(damaged(data[:300])) + data[300:])
    with contextlib.suppress(CorruptionError):
        snapshot = load(data)
        assert snapshot.decode(snapshot.encode(LINES[0])) == LINES[0]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\2dynamic\n" + bytes(256), "version 2"),
        (b"\1newer\n" + bytes(256), "unknown coder 'newer'"),
        (b"\1dynamic [\n" + bytes(256), "cannot use the coder"),
        (b"\1dynamic\n" + bytes(255), "cut short"),
        (b"\1dynamic\n" + bytes(257), "more than 256"),
    ],
)
def test_an_unreadable_snapshot_names_the_cause(data, cause):
    with pytest.raises(CorruptionError, match=cause):
        load(sealed(data))
