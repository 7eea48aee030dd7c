"""Keys and values that are generated from fixed seeds."""

import math
import os
import random
import struct
import sysconfig
import time
import uuid
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import cache
from itertools import accumulate, chain, count, cycle, repeat
from operator import mod
from typing import TypeVar

T = TypeVar("T")
Pair = tuple[bytes, bytes]

YEAR = 365 * 86_400  # seconds
SCRAMBLE = 2_654_435_761  # a large prime: multiplying by it permutes the numbers modulo another


def python_paths() -> Iterator[bytes]:
    for folder, folders, names in os.walk(os.fsencode(sysconfig.get_path("stdlib"))):
        folders.sort()
        yield from (os.path.join(folder, name) for name in sorted(names))


@cache
def _pools() -> tuple[list[bytes], list[bytes], list[bytes]]:
    """Heads of URLs, their middles, and values.

    The lengths are distinct primes, so no two of the pools come round together in 4 billion keys.
    """
    rng = random.Random(0)

    def zipf(choices: list[str], size: int) -> list[str]:
        weights = list(accumulate(1 / rank for rank in range(1, len(choices) + 1)))
        return rng.choices(choices, cum_weights=weights, k=size)

    syllables = [c + v for c in "bcdfghklmnprstvw" for v in ("a", "e", "i", "o", "u", "an", "er")]
    words = ["".join(rng.choices(syllables, k=rng.randint(1, 4))) for _ in range(20_000)]
    hosts = [
        f"https://{rng.choice(['www.', ''])}{word}.{rng.choice(['com', 'com', 'org', 'net'])}"
        for word in rng.sample(words, 5_000)
    ]
    heads = map("{}/{}/".format, zipf(hosts, 65_521), zipf(words, 65_521))
    middles = map("{}-{}/".format, zipf(words, 65_519), zipf(words, 65_519))
    values = [rng.randbytes(4) for _ in range(65_497)]
    return list(map(str.encode, heads)), list(map(str.encode, middles)), values


def url_pairs(start: int, stop: int) -> Iterator[Pair]:
    """A stretch of one endless series of distinct URLs in random order, with 4 random bytes each.

    No Python code runs for each pair, and memory does not grow with their number.
    """

    def round_and_round(pool: list[T]) -> Iterator[T]:
        first = start % len(pool)
        return chain(pool[first : first + stop - start], cycle(pool))

    heads, middles, values = map(round_and_round, _pools())
    ids = map(mod, range(start * SCRAMBLE, stop * SCRAMBLE, SCRAMBLE), repeat(2**32))
    keys = map(b"%b%b%d".__mod__, zip(heads, middles, ids, strict=False))
    return zip(keys, values, strict=False)


def url_pair(number: int) -> Pair:
    return next(url_pairs(number, number + 1))


def events() -> Iterator[bytes]:
    """Endless composite keys: a tenant, a device and a time."""
    rng = random.Random(0)
    while True:
        tenant, device = int(rng.paretovariate(1)) % 1000, rng.randrange(500)
        yield b"TENANT#%03d|DEVICE#%04X|%s" % (tenant, device, _timestamp(rng))


def ascending_keys() -> Iterator[bytes]:
    """Endless keys in order, as a log has them: a time in µs, and a sequence number."""
    rng, moment = random.Random(0), 1_735_689_600 * 10**6
    for number in count():
        moment += 1 + rng.randrange(10_000)
        yield b"event/%d/%010d" % (moment, number)


def _moments() -> Iterator[int]:
    """Ascending times in µs since 1970, a few milliseconds apart."""
    rng = random.Random(0)
    return accumulate((1 + rng.randrange(10_000) for _ in count()), initial=1_735_689_600 * 10**6)


def timestamps() -> Iterator[bytes]:
    """Endless keys in order, as ISO 8601 text."""
    for moment in _moments():
        second = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(moment // 10**6))
        yield f"{second}.{moment % 10**6:06}Z".encode()


def counter_keys() -> Iterator[bytes]:
    """Endless keys in order, as 8 big-endian bytes."""
    return (number.to_bytes(8, "big") for number in count(1))


def uuids_7() -> Iterator[bytes]:
    """Endless UUIDs of version 7 as 16 bytes, in order, with µs after the milliseconds."""
    rng = random.Random(1)
    for moment in _moments():
        clock = moment // 1000 << 16 | 7 << 12 | moment % 1000 * 4096 // 1000
        yield (clock << 64 | 2 << 62 | rng.getrandbits(62)).to_bytes(16, "big")


def uuids() -> Iterator[bytes]:
    rng = random.Random(0)
    while True:
        yield str(uuid.UUID(int=rng.getrandbits(128), version=4)).encode()


def _timestamp(rng: random.Random) -> bytes:
    moment = datetime(2025, 1, 1) + timedelta(microseconds=rng.randrange(YEAR * 10**6))
    return moment.isoformat(timespec="microseconds").encode() + b"Z"


def fixed_forms(size: int) -> dict[str, tuple[list[bytes], float]]:
    """Keys that are uniform over a known space, each set with its entropy in bits."""
    rng = random.Random(0)

    def draw(key: Callable[[], bytes]) -> list[bytes]:
        return [key() for _ in range(size)]

    return {
        "128-bit hex": (draw(lambda: b"%032x" % rng.getrandbits(128)), 128),
        "256-bit hex": (draw(lambda: b"%064x" % rng.getrandbits(256)), 256),
        "UUID4": (draw(uuids().__next__), 122),
        "ISO time in a year, µs": (draw(lambda: _timestamp(rng)), math.log2(YEAR * 10**6)),
        "Unix time in a year, ms": (
            draw(lambda: b"%d" % (1_735_689_600_000 + rng.randrange(YEAR * 1000))),
            math.log2(YEAR * 1000),
        ),
        "padded counter": ([b"order:%012d" % n for n in range(size)], math.log2(size)),
        "plain counter": ([b"user:%d" % n for n in range(size)], math.log2(size)),
    }


def counters() -> Iterator[bytes]:
    """Endless 4-byte values: little-endian integers that count up."""
    return map(struct.Struct("<I").pack, count())


def random_values(length: int = 4) -> Iterator[bytes]:
    return map(random.Random(0).randbytes, repeat(length))
