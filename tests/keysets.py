"""Seeded keys of the kinds that users have. Each function gives `count` distinct ones."""

import random
import uuid

_SYLLABLES = [c + v for c in "bdfgklmnprstvz" for v in ("a", "e", "i", "o", "ou", "an", "er")]
_WEIGHTS = [1 / (1 + i * 37 % len(_SYLLABLES)) for i in range(len(_SYLLABLES))]


def _word(r):
    return "".join(r.choices(_SYLLABLES, _WEIGHTS, k=r.randint(2, 5)))


def _distinct(make, count, seed):
    r, found = random.Random(seed), {}
    while len(found) < count:
        found[make(r)] = None
    return list(found)


def words(count, seed=0):
    return _distinct(lambda r: _word(r).encode(), count, seed)


def urls(count, seed=0):
    def url(r):
        section = r.choice(["NEWS", "SHOP/ITEM", "WIKI"])
        return f"HTTPS://EXAMPLE.ORG/{section}/{r.randrange(10**7)}.HTML".encode()

    return _distinct(url, count, seed)


def uuids(count, seed=0):
    return _distinct(lambda r: str(uuid.UUID(int=r.getrandbits(128))).encode(), count, seed)


def noise(count, seed=0):
    return _distinct(lambda r: r.randbytes(16), count, seed)


def sentences(count, seed=0):
    vocabulary = words(200)
    return _distinct(lambda r: b" ".join(r.choices(vocabulary, k=r.randint(6, 14))), count, seed)
