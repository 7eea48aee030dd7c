"""Generated keys of the kinds that users have."""

import random
import uuid


def words(count, seed=0):
    rng = random.Random(seed)
    syllables = [a + b for a in [*"bdfgklmnprstv", "ch", "st", "th"] for b in "aeiou"]
    weights = [1 / rank for rank in range(1, len(syllables) + 1)]
    return [
        "".join(rng.choices(syllables, weights, k=rng.randint(2, 6))).encode() for _ in range(count)
    ]


def urls(count, seed=0):
    rng, names = random.Random(seed), words(300, seed)
    return [
        b"https://%s.example/%s?page=%d"
        % (
            rng.choice(names[:20]),
            b"/".join(rng.choices(names, k=rng.randint(1, 4))),
            rng.randrange(999),
        )
        for _ in range(count)
    ]


def uuids(count, seed=0):
    rng = random.Random(seed)
    return [str(uuid.UUID(int=rng.getrandbits(128), version=4)).encode() for _ in range(count)]


def noise(count, seed=0):
    rng = random.Random(seed)
    return [rng.randbytes(16) for _ in range(count)]
