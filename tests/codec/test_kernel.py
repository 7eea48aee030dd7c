"""The key kernels' batches and caches, which must never change a code."""

import random
from bisect import bisect
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from keystore import CorruptionError
from keystore._support.steps import STEP
from keystore.codec import KeyCodec
from keystore.codec._keys import stored
from keystore.codec._keys.key_codec import fit, fitting, kernel_of
from keystore.codec._keys.range_coder import ContextKernel
from tests import format_reader, keysets
from tests.codec.test_key_codec import HARD_KEYS, TRAINING, kernels, near, oracle, outcome, trained

every_training = pytest.mark.parametrize("training", TRAINING)


def exact_code(exact, key, fewest_bits):
    """With `fewest_bits`, the fraction in the key's interval that has the fewest binary digits."""
    if not fewest_bits:
        return exact.encode(key)
    low, width, size = 0, 2**32 - 1, 4
    for start, share, divisor in exact._steps(key):
        low, width = low + width // divisor * start, width // divisor * share
        while width < 2**24:
            low, width, size = low << 8, width << 8, size + 1
    points = (-(-low >> zeros) << zeros for zeros in range(8 * size, -1, -1))
    return next(p for p in points if p < low + width).to_bytes(size, "big").rstrip(b"\0")


@every_training
@given(data=st.data())
def test_a_code_of_fewest_bits_is_exact_sorts_decodes_and_is_no_longer(training, data):
    kernel = kernel_of(trained("context", training))
    keys = sorted(set(data.draw(st.lists(near(training), max_size=6))))
    codes = [kernel.encode(key, fewest_bits=True) for key in keys]
    assert codes == [exact_code(oracle("context", training), key, True) for key in keys]
    assert codes == sorted(set(codes))
    assert kernel.decode_many(codes) == kernel.decode_many(codes, ascending=True) == keys
    assert list(map(len, codes)) == [len(kernel.encode(key)) for key in keys]


def test_the_alphabetic_codec_has_one_code_for_a_key_whether_alone_or_in_a_batch():
    kernel, keys = kernel_of(trained("alphabetic", "urls")), HARD_KEYS + keysets.urls(300, 1)
    expected = list(map(oracle("alphabetic", "urls").encode, keys))
    assert kernel.encode_many(keys, fewest_bits=True) == kernel.encode_many(keys) == expected


@every_training
@pytest.mark.parametrize("fewest_bits", [False, True])
def test_batches_of_any_size_and_order_get_the_exact_codes(training, fewest_bits):
    rng, usual = random.Random(0), TRAINING[training][:150] or keysets.words(150)
    usual = [key[: rng.randrange(len(key) + 1)] for key in usual] + usual
    family = [usual[-1][:60] * 3 + key[:5] for key in usual + HARD_KEYS[-256::9]]
    exact = cache(lambda key: exact_code(oracle("context", training), key, fewest_bits))
    for kernel in kernels(training):
        for count in (0, 1, 3, 4, 8, 16, 17, 100, 129, 600):
            for pool in (usual, usual + HARD_KEYS[::5], family, [*family, family[0] * 200][::-1]):
                keys = rng.choices(pool[:300], k=count)
                for batch in (keys, sorted(keys), sorted(keys, reverse=True)):
                    batch = [key[:700] for key in batch]
                    assert kernel.encode_many(batch, fewest_bits) == list(map(exact, batch))


@pytest.mark.parametrize("training", ["noise", "urls"])
def test_a_long_carry_reaches_neither_a_neighbours_code_nor_a_shortcut(training):
    # These keys close in on a round code from both sides, so their digits are ...FF FF or ...00 00.
    rng, exact = random.Random(0), oracle("context", training)
    for kernel in kernels(training):
        for _ in range(6):
            round_code, key, keys = kernel.encode(rng.choice(TRAINING[training]))[:2], b"", []
            for _ in range(36):
                above = bisect(
                    range(256), round_code, key=lambda b, k=key: kernel.encode(k + bytes([b]))
                )
                keys += [key + bytes([min(above, 255)]), key + bytes([max(above - 1, 0)])]
                key = keys[-1]
            expected = dict(zip(keys, map(exact.encode, keys), strict=True))
            for batch in (keys, sorted(keys), keys[::-1], rng.sample(keys, len(keys))):
                codes = [expected[key] for key in batch]
                assert kernel.encode_many(batch) == list(map(kernel.encode, batch)) == codes


def test_codes_stay_exact_as_the_caches_of_a_large_snapshot_fill_and_turn_over():
    rng, names = random.Random(0), keysets.words(300)
    folders = [b"/".join(rng.choices(names[:9], k=rng.randint(1, 9))) for _ in range(400)]
    paths = [rng.choice(folders) + b"/" + rng.choice(names) for _ in range(9000)]
    codec = fit(paths + keysets.words(20_000), "context", 1000)
    assert kernel_of(codec).memory > 512 << 10
    exact = format_reader.key_codec(codec.to_bytes())
    codes = list(map(codec.encode, paths))
    assert codes[::30] == list(map(exact.encode, paths[::30]))
    assert codes == KeyCodec.from_bytes(codec.to_bytes()).encode_many(paths)
    assert codes == list(map(codec.encode, paths))
    parts = stored.parts(codec.to_bytes()[6:-4])
    for vectors in (True, False):
        assert ContextKernel(*parts, vectors).decode_many(sorted(codes), True) == sorted(paths)


@every_training
def test_sorted_keys_decode_whatever_their_lengths_and_however_often_they_repeat(training):
    rng, stem = random.Random(1), (TRAINING[training] or [b"x"])[0] * 2100
    sizes = [*range(150, 200), *range(340, 400), 767, 768, 769, 2000]
    keys = [stem[:size] + tail for size in sizes for tail in (b"", b"\0", b"\xfe\xfe")]
    for kernel in kernels(training):
        for count in (2, 3, 20, 700):
            batch = sorted(rng.choices(keys, k=count))
            assert kernel.decode_many(kernel.encode_many(batch), ascending=True) == batch


@every_training
def test_sorted_arbitrary_codes_decode_in_a_batch_as_they_do_alone(training):
    rng = random.Random(2)
    for kernel in kernels(training):
        sound = kernel.encode_many(TRAINING[training][:30] or [b"a"])
        codes = sorted(
            rng.choice(sound)[: rng.randint(0, 20)] + rng.randbytes(rng.randint(0, 3))
            for _ in range(120)
        )
        alone = {code: outcome(kernel.decode_many, [code]) for code in codes}
        valid = [code for code in codes if alone[code]]
        assert kernel.decode_many(valid, ascending=True) == [alone[code][0] for code in valid]
        if valid != codes:
            with pytest.raises(CorruptionError):
                kernel.decode_many(codes, ascending=True)


@every_training
def test_unsorted_codes_said_to_ascend_give_a_key_each_or_a_corruption_error(training):
    rng, (vector, portable) = random.Random(3), kernels(training)
    codes = vector.encode_many(TRAINING[training][:200] + HARD_KEYS[-256:])
    for count in (2, 3, 9, 70, 512) * 4:
        batch = rng.choices(codes, k=count)
        keys, twin = (
            outcome(partial(kernel.decode_many, ascending=True), batch)
            for kernel in (vector, portable)
        )
        assert keys == twin
        assert keys is None or len(keys) == count


@cache
def large_codec():
    return fit(keysets.urls(3000) + keysets.words(20_000), "context", 1000).to_bytes()


@pytest.mark.parametrize("fewest_bits", [False, True])
def test_the_first_keys_get_the_exact_codes_before_any_row_is_laid_out(fewest_bits):
    exact, early = format_reader.key_codec(large_codec()), 0
    keys = keysets.urls(40, 1) + keysets.words(40, 1) + [key[:40] for key in HARD_KEYS[::3]]
    for start in range(0, len(keys), 4):
        kernel = kernel_of(KeyCodec.from_bytes(large_codec()))
        for key in keys[start : start + 4]:
            assert kernel.encode(key, fewest_bits) == exact_code(exact, key, fewest_bits)
            early += not kernel.has_rows
    assert early > len(keys) // 2
    assert kernel.decode_many(map(kernel.encode, keys * 9)) == keys * 9 and kernel.has_rows


@pytest.mark.parametrize("kind", ["context", "alphabetic"])
def test_threads_that_code_large_batches_at_once_get_the_codes_of_single_keys(kind):
    keys = keysets.urls(20_000, 2)
    codec = KeyCodec.train(keys, kind)
    batches = [keys, sorted(keys), [key * 20 for key in keys[:1000]]]

    def code(batch):
        codes = codec.encode_many(batch)
        return codes == list(map(codec.encode, batch)) and codec.decode_many(codes) == batch

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(code, batches * 2))


@pytest.mark.parametrize("kind", ["context", "alphabetic"])
def test_training_takes_short_steps_whatever_the_size_of_the_sample(kind):
    small, large = (list(fitting(keysets.urls(count), kind, 100)) for count in (3000, 30_000))
    assert sum(large) > 2 * sum(small)
    assert max(small + large) < 3 * STEP
