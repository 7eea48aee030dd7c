import random

from bench import generated, sets
from bench.parts import reads


def test_generated_urls_are_distinct_and_the_same_in_any_stretch():
    pairs = list(generated.url_pairs(0, 140_000))
    assert len({key for key, _ in pairs}) == 140_000
    for start, stop in [(5, 9), (65_400, 65_600), (60_000, 140_000), (131_042, 131_043)]:
        assert list(generated.url_pairs(start, stop)) == pairs[start:stop]


def test_a_key_set_gives_the_same_pairs_in_random_and_in_key_order():
    keys = [b"%d" % number for number in range(500)]
    data = sets.KeySet([*keys, *keys[:9], b"", b"x" * 512])
    expected = sorted(keys)
    random.Random(0).shuffle(expected)
    assert [key for key, _ in data.pairs(0, 500)] == expected
    assert list(data.for_load(100, 300)[0]) == sorted(map(data.pair, range(100, 300)))


def test_no_round_of_gets_or_seeks_asks_for_a_key_again():
    data = sets.KeySet(b"%d" % number for number in range(2000))
    questions, asked = reads.Questions(data.contents(0, 2000), repeats=5, operations=20_000), []
    for measure in (reads.GET, reads.LONE_GET, reads.SEEK):
        for turn in range(5):
            asked += questions.round(measure, turn).arguments[0]
    assert len(set(asked)) == len(asked) > 500
