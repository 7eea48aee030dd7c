"""The keys and values that are measured: read from a folder, or generated from fixed seeds."""

import math
import os
import random
import struct
import sysconfig
import uuid
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import cache
from itertools import accumulate, count, islice
from pathlib import Path

Pair = tuple[bytes, bytes]

YEAR = 365 * 86_400  # seconds
RECORD_BYTES = 200


def shuffled(keys: list[bytes]) -> list[bytes]:
    """The distinct non-empty keys, in a random order that depends on nothing else."""
    distinct = sorted(set(keys) - {b""})
    random.Random(0).shuffle(distinct)
    return distinct


def from_folder(folder: Path) -> dict[str, list[bytes]]:
    files = sorted(folder.glob("*.txt"))
    return {path.stem: shuffled(path.read_bytes().split(b"\n")) for path in files}


def built_in(size: int) -> dict[str, list[bytes]]:
    """Sets of at most `size` keys."""
    sources = {"paths": python_paths(), "sites": urls(), "events": events(), "uuid4": uuids()}
    return {name: shuffled(list(islice(keys, size))) for name, keys in sources.items()}


def python_paths() -> Iterator[bytes]:
    for folder, folders, names in os.walk(os.fsencode(sysconfig.get_path("stdlib"))):
        folders.sort()
        yield from (os.path.join(folder, name) for name in sorted(names))


def zipf_weights(size: int) -> list[float]:
    """Cumulative weights, for `random.choices`."""
    return list(accumulate(1 / rank for rank in range(1, size + 1)))


@cache
def _words_and_hosts() -> tuple[list[str], list[str]]:
    rng = random.Random(0)
    syllables = [c + v for c in "bcdfghklmnprstvw" for v in ("a", "e", "i", "o", "u", "an", "er")]
    words = ["".join(rng.choices(syllables, k=rng.randint(1, 4))) for _ in range(20_000)]
    hosts = [
        f"https://{rng.choice(['www.', ''])}{word}.{rng.choice(['com', 'com', 'org', 'net'])}"
        for word in rng.sample(words, 5_000)
    ]
    return words, hosts


def urls(first: int = 0) -> Iterator[bytes]:
    """Endless URLs in random order. Each ends in an id of its own, counted from `first`."""
    rng, (words, hosts) = random.Random(first), _words_and_hosts()
    word_weights, host_weights = zipf_weights(len(words)), zipf_weights(len(hosts))
    chunk = 1_000
    for start in count(first, chunk):
        sites = rng.choices(hosts, cum_weights=host_weights, k=chunk)
        parts = [rng.choices(words, cum_weights=word_weights, k=chunk) for _ in range(3)]
        for number, host, a, b, c in zip(count(start), sites, *parts):
            # An odd factor permutes the ids.
            yield f"{host}/{a}/{b}-{c}/{number * 2_654_435_761 % 2**32}".encode()


def events() -> Iterator[bytes]:
    """Endless composite keys: a tenant, a device and a time."""
    rng = random.Random(0)
    while True:
        tenant, device = int(rng.paretovariate(1)) % 1000, rng.randrange(500)
        yield b"TENANT#%03d|DEVICE#%04X|%s" % (tenant, device, _timestamp(rng))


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
        return shuffled([key() for _ in range(size)])

    return {
        "128-bit hex": (draw(lambda: b"%032x" % rng.getrandbits(128)), 128),
        "256-bit hex": (draw(lambda: b"%064x" % rng.getrandbits(256)), 256),
        "UUID4": (draw(uuids().__next__), 122),
        "ISO time in a year, µs": (draw(lambda: _timestamp(rng)), math.log2(YEAR * 10**6)),
        "Unix time in a year, ms": (
            draw(lambda: b"%d" % (1_735_689_600_000 + rng.randrange(YEAR * 1000))),
            math.log2(YEAR * 1000),
        ),
        "padded counter": (shuffled([b"order:%012d" % n for n in range(size)]), math.log2(size)),
        "plain counter": (shuffled([b"user:%d" % n for n in range(size)]), math.log2(size)),
    }


def absent(keys: list[bytes], size: int, longest: int) -> list[bytes]:
    """Distinct keys like `keys` but not among them: the head of one joined to another's tail."""
    rng, taken, found = random.Random(0), set(keys), []
    while len(found) < size:
        head, tail = rng.choices(keys, k=2)
        key = head[: len(head) // 2] + tail[len(tail) // 2 :]
        while key in taken:
            key += bytes([rng.choice(tail)])
        if len(key) > longest:
            key = key[: longest - 8] + rng.randbytes(8)
        taken.add(key)
        found.append(key)
    return found


def ranks(first: int = 0) -> Iterator[bytes]:
    """Endless 4-byte values: little-endian integers that count up."""
    return map(struct.Struct("<I").pack, count(first))


def random_values() -> Iterator[bytes]:
    rng = random.Random(0)
    while True:
        yield rng.randbytes(4)


def records() -> Iterator[bytes]:
    """Endless JSON values of 200 bytes, which a random token keeps from compressing far."""
    rng = random.Random(0)
    while True:
        head = b'{"id":%d,"at":"%s","state":"%s","price":%.2f,"token":"' % (
            rng.randrange(10**9),
            _timestamp(rng),
            rng.choice([b"new", b"paid", b"shipped", b"returned"]),
            rng.expovariate(1 / 50),
        )
        yield (head + rng.randbytes(RECORD_BYTES // 2).hex().encode())[: RECORD_BYTES - 2] + b'"}'
