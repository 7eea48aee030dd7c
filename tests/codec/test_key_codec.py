import pickle
import random
import zlib
from bisect import bisect
from functools import cache
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError, Error
from keystore._support.steps import finish
from keystore.codec import KeyCodec
from keystore.codec._keys import stored
from keystore.codec._keys.range_coder import ContextKernel
from tests import format_reader, keysets

KINDS = ["context", "alphabetic"]
TRAINING = {
    "nothing": [],
    "the empty key": [b""] * 50,
    "zeros": [bytes(300)] * 200,
    "ones": [b"\xff" * 300] * 200,
    "urls": keysets.urls(3000),
    "uuids": keysets.uuids(1000),
    "noise": keysets.noise(3000),
}
HARD_KEYS = [
    stem * count + tail
    for stem in (b"\0", b"\xff", b"a")
    for count in (0, 1, 2, 7, 319, 320, 321, 700)
    for tail in (b"", b"\0", b"\x01", b"\xfe", b"\xff")
] + [bytes([byte]) for byte in range(256)]

every_codec = pytest.mark.parametrize(
    ("kind", "training"), [(kind, name) for kind in KINDS for name in TRAINING]
)


@cache
def trained(kind, training):
    return KeyCodec.train(TRAINING[training], kind)


@cache
def oracle(kind, training):
    return format_reader.key_codec(trained(kind, training).to_bytes())


def kernels(training):
    parts = stored.parts(trained("context", training).to_bytes()[6:-4])
    return ContextKernel(*parts, vectors=True), ContextKernel(*parts, vectors=False)


def near(training):
    """Keys that follow a training key some way, and then go anywhere."""
    known = st.sampled_from(TRAINING[training][:40] or [b""])
    tails = st.binary(max_size=12) | st.lists(st.sampled_from(b"\0\xff"), max_size=12).map(bytes)
    return st.builds(lambda key, cut, tail: key[:cut] + tail, known, st.integers(0, 80), tails)


def check(codec, keys):
    keys = sorted(set(keys))
    codes = codec.encode_many(keys)
    assert all(low < high for low, high in pairwise(codes))
    assert codec.decode_many(codes) == keys
    return keys, codes


@every_codec
@given(data=st.data())
def test_codes_keep_order_decode_exactly_and_equal_the_oracles(kind, training, data):
    codec = trained(kind, training)
    keys, codes = check(codec, data.draw(st.lists(near(training), max_size=8)))
    assert codes == [oracle(kind, training).encode(key) for key in keys]


@every_codec
def test_hard_keys_keep_order_and_equal_the_oracles(kind, training):
    codec = trained(kind, training)
    keys, codes = check(codec, HARD_KEYS + TRAINING[training][:200])
    assert codes == [oracle(kind, training).encode(key) for key in keys]
    assert [codec.decode(code) for code in codes] == keys


@pytest.mark.parametrize("kind", KINDS)
@given(st.lists(st.binary(max_size=8), max_size=30), st.lists(st.binary(max_size=8), max_size=9))
def test_any_training_set_gives_a_sound_codec(kind, training, others):
    codec = KeyCodec.train(training * 5, kind)
    keys, codes = check(codec, training + others)
    assert codes == list(map(format_reader.key_codec(codec.to_bytes()).encode, keys))


def test_a_carry_runs_through_a_long_row_of_ones():
    # Each key is the greatest of its length whose code is below a round number, or the next one.
    codec, exact = trained("context", "noise"), oracle("context", "noise")
    rng, carried = random.Random(0), 0
    for _ in range(50):
        round_code, key = rng.randbytes(2), b""
        for _ in range(15):
            above = bisect(
                range(256), round_code, key=lambda b, k=key: codec.encode(k + bytes([b]))
            )
            for byte in {max(above - 1, 0), min(above, 255)}:
                code = codec.encode(key + bytes([byte]))
                assert code == exact.encode(key + bytes([byte]))
                carried += bytes(8) in code
            key += bytes([max(above - 1, 0)])
    assert carried > 20


@pytest.mark.parametrize("training", ["zeros", "ones", "urls"])
@pytest.mark.parametrize("kind", KINDS)
def test_keys_longer_than_a_store_takes_work_too(kind, training):
    sizes = (65535, 65536, 65537, 90_000, 400_000)
    keys = [
        stem * size + tail for stem in (b"\0", b"\xff") for size in sizes for tail in (b"", b"a")
    ]
    check(trained(kind, training), keys)


@pytest.mark.parametrize("training", TRAINING)
def test_sorted_batches_decode_alike_with_and_without_vectors(training):
    rng = random.Random(1)
    pool = sorted({*TRAINING[training], *HARD_KEYS, *keysets.urls(300, 5)})
    for _ in range(60):
        start, count = rng.randrange(len(pool)), rng.choice([1, 2, 3, 5, 9, 64, 129, 600])
        stem = rng.choice([b"", b"", rng.choice(pool)])
        keys = [stem + key for key in pool[start : start + count]]
        for kernel in kernels(training):
            assert kernel.decode_many(map(kernel.encode, keys), ascending=True) == keys


def outcome(decode, codes):
    try:
        return decode(codes)
    except CorruptionError:
        return None


@pytest.mark.parametrize("training", TRAINING)
def test_arbitrary_codes_fare_alike_with_and_without_vectors(training):
    rng, (vector, portable) = random.Random(2), kernels(training)
    for _ in range(30):
        codes = [
            rng.randbytes(rng.randint(0, 9)) + rng.choice([b"", b"\xff" * 5]) for _ in range(4)
        ]
        assert outcome(vector.decode_many, codes) == outcome(portable.decode_many, codes)


@every_codec
@given(code=st.binary(max_size=40))
def test_arbitrary_codes_give_a_bounded_key_or_a_corruption_error(kind, training, code):
    assert len(outcome(trained(kind, training).decode, code) or b"") <= 2 * 65536


@every_codec
def test_a_damaged_snapshot_is_refused_or_still_sound(kind, training):
    saved, rng = trained(kind, training).to_bytes(), random.Random(3)
    if kind == "alphabetic":
        sections, join = [saved[6:-4]], b"".join
    else:
        sections, join = stored.parts(saved[6:-4]), lambda both: finish(stored.join(*both))
    refused = 0
    for _ in range(60):
        damaged = [bytearray(section) for section in sections]
        section = rng.choice(damaged)
        place = rng.randrange(min(len(section), rng.choice([20, 10**6])))
        section[place : place + rng.randint(0, 1)] = bytes([rng.choice([0, 1, 2, 63, 200])])
        body = saved[:6] + join(list(map(bytes, damaged)))
        codec = outcome(KeyCodec.from_bytes, body + zlib.crc32(body).to_bytes(4, "little"))
        refused += codec is None
        if codec is not None:
            check(codec, HARD_KEYS[::7] + TRAINING[training][:20])
    assert refused


@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_codec_is_checksummed(kind):
    saved = trained(kind, "uuids").to_bytes()
    for place in range(len(saved)):
        for damaged in (
            saved[:place],
            saved[:place] + bytes([saved[place] ^ 1]) + saved[place + 1 :],
        ):
            with pytest.raises(CorruptionError):
                KeyCodec.from_bytes(damaged)


def test_a_codec_of_a_later_version_asks_for_an_upgrade():
    body = b"KSKC\x02\x00"
    with pytest.raises(Error, match="newer keystore"):
        KeyCodec.from_bytes(body + zlib.crc32(body).to_bytes(4, "little"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_codec_survives_saving_and_pickling(kind):
    codec, keys = trained(kind, "urls"), keysets.urls(50, 1)
    for copy in (
        KeyCodec.from_bytes(bytearray(codec.to_bytes())),
        pickle.loads(pickle.dumps(codec)),
    ):
        assert (copy, copy.kind, hash(copy)) == (codec, kind, hash(codec))
        assert copy.encode_many(keys) == codec.encode_many(keys)
    assert codec == KeyCodec.train(iter(TRAINING["urls"]), kind) != trained(kind, "uuids")


@pytest.mark.parametrize("kind", KINDS)
@given(data=st.data())
def test_prefix_bounds_select_exactly_the_keys_with_the_prefix(kind, data):
    codec, prefix = trained(kind, "urls"), data.draw(near("urls"))
    low, high = codec.prefix_bounds(prefix)
    for key in (data.draw(near("urls")), prefix, prefix[:-1], prefix + b"\xff" * 3):
        code = codec.encode(key)
        assert (low <= code and (high is None or code < high)) == key.startswith(prefix)


def test_uuids_cost_under_a_byte_more_than_their_entropy_rounded_up():
    codes = KeyCodec.train(keysets.uuids(5000)).encode_many(keysets.uuids(1000, 1))
    assert sum(map(len, codes)) / 1000 < 16 + 1


def test_context_beats_alphabetic_on_keys_it_has_not_seen():
    unseen = keysets.urls(4000)[3000:]
    raw, context, alphabetic = (
        sum(map(len, codes))
        for codes in (unseen, *(trained(k, "urls").encode_many(unseen) for k in KINDS))
    )
    assert 3 * context < alphabetic < raw


def test_a_saved_codec_stays_within_256_kb():
    rng = random.Random(0)
    phrases = [rng.randbytes(6) for _ in range(30_000)]
    codec = KeyCodec.train(b"".join(rng.choices(phrases, k=4)) for _ in range(150_000))
    assert len(codec.to_bytes()) <= 256_000


@pytest.mark.parametrize("kind", KINDS)
def test_wrong_types_are_named(kind):
    codec = trained(kind, "nothing")
    for call in (codec.encode, codec.decode, lambda key: KeyCodec.train([key], kind)):
        with pytest.raises(TypeError, match="must be bytes, not str"):
            call("text")
    with pytest.raises(ValueError, match="unknown key codec 'huffman'"):
        KeyCodec.train([], "huffman")
