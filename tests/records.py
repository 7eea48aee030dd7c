"""Values like those of real tables, from fixed seeds."""

import json
import random

from tests.keysets import sentences, words


def records(count, seed=0):
    """JSON objects of about 150 bytes, each of which repeats its own name."""
    rng, names = random.Random(seed), [word.decode("latin-1") for word in words(300)]

    def record():
        name = "".join(rng.choices(names, k=3))
        fields = {"name": name, "size": rng.randrange(10**5), "state": rng.choice(["new", "paid"])}
        return json.dumps(fields | {"home": f"https://example.org/{name}/"}).encode()

    return [record() for _ in range(count)]


def text(size, seed=0):
    return b". ".join(random.Random(seed).choices(sentences(500), k=size // 10 + 1))[:size]
