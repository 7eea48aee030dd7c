import array
import contextlib
import copy
import decimal
import hashlib
import json
import pickle
import random
import tracemalloc
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError
from keystore.codec import Coder
from keystore.codec import coder as make_coder
from keystore.codec._coders.coder import primed_model
from keystore.codec._coders.costs import letters
from tests.codec.coder_cases import (
    CODERS,
    HARD_INPUTS,
    byte_strings,
    cost_of,
    damaged,
    every_coder,
    every_hard_input,
)
from tests.codec.coder_oracle import packed

TEXT = b"It was the best of times, it was the worst of times."


def pieces(data, cuts):
    return [data[a:b] for a, b in pairwise([0, *sorted(cuts), None])]


@every_coder
@every_hard_input
def test_a_hard_input_is_its_codewords_and_a_stop_bit_and_round_trips(coder, data):
    encoded = coder.encode(data)
    assert encoded == packed("".join(coder.codewords(data)) + "1")
    assert coder.decode(encoded) == data


@every_coder
@given(byte_strings, st.lists(st.integers(0, 200)))
def test_a_stream_round_trips_however_it_is_cut_up(coder, data, cuts):
    encoder, decoder = coder.encoder(), coder.decoder()
    encoded = b"".join(map(encoder.feed, pieces(data, cuts))) + encoder.finish()
    assert encoded == coder.encode(data)
    assert b"".join(map(decoder.feed, pieces(encoded, cuts))) == data
    decoder.finish()


@every_coder
def test_a_symbols_bits_are_out_before_the_next_is_read(coder):
    source, encoder, bits, sent = iter(TEXT), coder.encoder(), "", b""
    for read, codeword in enumerate(coder.codewords(source), 1):
        assert source.__length_hint__() == len(TEXT) - read
        bits, sent = bits + codeword, sent + encoder.feed(TEXT[read - 1 : read])
        assert sent == packed(bits)[: len(bits) // 8]


@every_coder
def test_a_symbol_decodes_as_soon_as_its_last_bit_is_in(coder):
    model, bits = primed_model(coder, [0] * 256), ""
    for byte, codeword in zip(TEXT, coder.codewords(TEXT), strict=True):
        start, bits = len(bits), bits + codeword
        assert model.read(packed(bits[:-1]), start, len(bits) - 1) == (b"", start)
        assert model.read(packed(bits), start, len(bits)) == (bytes([byte]), len(bits))


@pytest.mark.parametrize("coder", CODERS[:2] + CODERS[5:9], ids=repr)
def test_a_long_stream_runs_in_constant_memory(coder):
    piece, encoder, decoder = TEXT * 20, coder.encoder(), coder.decoder()
    tracemalloc.start()
    try:
        decoded = sum(len(decoder.feed(encoder.feed(piece))) for _ in range(300))
        assert tracemalloc.get_traced_memory()[1] < 20_000
    finally:
        tracemalloc.stop()
    assert decoded + len(decoder.feed(encoder.finish())) == 300 * len(piece)


@every_coder
def test_cost_is_that_of_the_codewords(coder):
    expected = cost_of("".join(coder.codewords(TEXT)), coder.options.get("costs", (1, 1)))
    encoder = coder.encoder()
    encoder.feed(TEXT[:9])
    encoder.feed(TEXT[9:])
    encoder.finish()
    assert coder.cost(TEXT) == encoder.cost == expected


def test_knowing_the_costs_lowers_the_cost():
    data = HARD_INPUTS["uniform"]
    unaware = cost_of("".join(make_coder("dynamic").codewords(data)), (1, 10))
    assert make_coder("unequal-cost", costs=(1, 10)).cost(data) < 0.85 * unaware


def test_the_split_is_exact_whatever_the_callers_decimal_context():
    letters.cache_clear()
    with decimal.localcontext(decimal.Context(prec=3, traps=[decimal.Inexact])):
        assert letters((7, 7)) == (2**63, 0)
        assert letters((2, 1)) == (0x9E3779B97F4A7C16, 1)  # 2**64 over the golden ratio, rounded


def test_the_output_is_the_same_on_every_machine_and_in_every_release():
    data = bytes(k * k % 251 % (k // 64 + 1) for k in range(20_000)) + bytes(range(256)) * 2
    digests = [hashlib.sha256(coder.encode(data)).hexdigest()[:6] for coder in CODERS]
    assert " ".join(digests) == (
        "db30ec dcb60e c0135d a8d8fc 149993 bc35ce 2b4cec "
        "201497 b66c47 363695 c8449d 153ab2 e44081 a2ac7a"
    )


def assert_refused_or_consistent(coder, stream):
    """A stream that decodes at all is exactly the encoding of what it decodes to."""
    with contextlib.suppress(CorruptionError):
        decoded = coder.decode(stream)
        assert len(decoded) < 8 * len(stream)
        assert coder.encode(decoded) == stream


@every_coder
@given(st.data(), byte_strings)
def test_a_damaged_stream_is_refused_or_is_another_valid_one(coder, draw, data):
    assert_refused_or_consistent(coder, draw.draw(damaged(coder.encode(data))))


@every_coder
def test_noise_after_a_valid_start_is_refused_or_valid(coder):
    rng, stream = random.Random(0), coder.encode(TEXT)
    for size in range(len(stream)):
        for noise in (b"", rng.randbytes(3), rng.randbytes(99), b"\xff" * 99, bytes(99) + b"\1"):
            assert_refused_or_consistent(coder, stream[:size] + noise)


@every_coder
def test_a_stream_without_a_proper_end_is_refused(coder):
    inside_a_codeword = packed("".join(coder.codewords(TEXT))[:-1] + "1")
    for stream in (b"", b"\0", coder.encode(TEXT) + b"\0", inside_a_codeword):
        with pytest.raises(CorruptionError):
            coder.decode(stream)


@pytest.mark.parametrize("name", ["simple", "dynamic", "length-restricted", "unequal-cost"])
def test_an_escape_to_a_known_byte_is_refused_at_once(name):
    first, second = make_coder(name).codewords(b"ab")
    with pytest.raises(CorruptionError, match="invalid codeword"):
        make_coder(name).decoder().feed(packed(first + second[:-8] + first) + b"\0")


def test_a_stream_cannot_be_used_after_its_end_or_an_error():
    dynamic = make_coder("dynamic")
    encoder, decoder, failed = dynamic.encoder(), dynamic.decoder(), dynamic.decoder()
    decoder.feed(encoder.finish())
    decoder.finish()
    with pytest.raises(CorruptionError):
        failed.feed(bytes(9))
    for stream in (encoder, decoder, failed):
        with pytest.raises(ValueError, match="finished or failed"):
            stream.feed(b"a")


def test_any_buffer_is_data_and_nothing_else_is():
    dynamic = make_coder("dynamic")
    for data in (bytearray(TEXT), memoryview(TEXT)[::2], array.array("H", TEXT)):
        assert dynamic.decode(bytearray(dynamic.encode(data))) == bytes(data)
    for data in ("text", 5, None):
        for method in (dynamic.encode, dynamic.decode):
            with pytest.raises(TypeError, match="bytes-like"):
                method(data)


@every_coder
def test_a_coder_is_a_value(coder):
    for twin in (
        make_coder(coder.name, **json.loads(json.dumps(coder.options))),
        pickle.loads(pickle.dumps(coder)),
        copy.deepcopy(coder),
        eval(repr(coder), {"coder": make_coder}),
    ):
        assert isinstance(twin, Coder)
        assert (twin, hash(twin), twin.encode(TEXT)) == (coder, hash(coder), coder.encode(TEXT))
    assert CODERS.count(coder) == 1


@pytest.mark.parametrize(
    ("name", "options", "error", "cause"),
    [
        ("huffman", {}, ValueError, "choose from simple, dynamic"),
        (None, {}, TypeError, "must be a str"),
        ("dynamic", {"ell": 1}, TypeError, "no option 'ell'; it takes none"),
        ("length-restricted", {"ell": 0}, ValueError, "1 or more"),
        ("length-restricted", {"ell": 1.5}, TypeError, "an int"),
        ("length-restricted", {"distinct": 1}, TypeError, "a bool"),
        ("unequal-cost", {"costs": 2}, TypeError, "a pair"),
        ("unequal-cost", {"costs": (1, 2, 3)}, ValueError, "two numbers"),
        ("unequal-cost", {"costs": (1, "2")}, TypeError, "a number"),
        ("unequal-cost", {"costs": (0, 1)}, ValueError, "positive"),
        ("unequal-cost", {"costs": (1, float("nan"))}, ValueError, "positive"),
        ("unequal-cost", {"costs": (1, 10**400)}, ValueError, "finite"),
    ],
)
def test_a_bad_name_or_option_is_refused_with_its_cause(name, options, error, cause):
    with pytest.raises(error, match=cause):
        make_coder(name, **options)
