"""Records that are generated from fixed seeds, with the skew and repeats that real ones have."""

import json
import pickle
import random
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import cache
from itertools import accumulate, count
from typing import Any, TypeVar

from bench.generated import Pair

T = TypeVar("T")


def _zipf(rng: random.Random, choices: list[T]) -> Callable[[], T]:
    """Draws the choice of rank r with a chance in proportion to 1 / r."""
    weights = list(accumulate(1 / rank for rank in range(1, len(choices) + 1)))
    return lambda: rng.choices(choices, cum_weights=weights)[0]


@cache
def _words() -> list[str]:
    """Made-up words. As in a language, the common ones are short."""
    rng = random.Random(0)
    onset = _zipf(rng, [*"tsnrldmcpbfghvw", "", "st", "tr", "pr", "ch", "th", "k", "j", "qu"])
    rhyme = _zipf(rng, [*"eaiou", "er", "in", "on", "an", "es", "al", "ent", "or", "ing", "y"])
    words = (
        "".join(onset() + rhyme() for _ in range(1 + rng.randrange(len(str(rank)))))
        for rank in range(40_000)
    )
    return list(dict.fromkeys(words))


class _Writer:
    def __init__(self) -> None:
        self.rng = rng = random.Random(0)
        self.word = _zipf(rng, _words())
        self._followers: dict[str, list[str]] = {}

    def names(self, size: int, words: int = 1) -> list[str]:
        return [" ".join(self.rng.choices(_words()[1000:], k=words)).title() for _ in range(size)]

    def sentence(self) -> str:
        """A third of the words are among the three that tend to follow the word before."""
        words = [self.word()]
        for _ in range(self.rng.randint(4, 20)):
            if words[-1] not in self._followers:
                self._followers[words[-1]] = [self.word() for _ in range(3)]
            is_usual = self.rng.random() < 1 / 3
            words.append(self.rng.choice(self._followers[words[-1]]) if is_usual else self.word())
        return " ".join(words).capitalize() + "."

    def moment(self) -> datetime:
        return datetime(2025, 1, 1) + timedelta(seconds=self.rng.randrange(365 * 86_400))


def _people(writer: _Writer) -> Iterator[dict[str, Any]]:
    rng = writer.rng
    first, last, street, host = (_zipf(rng, writer.names(n)) for n in (2000, 20_000, 5000, 300))
    country = _zipf(rng, ["US", "DE", "GB", "FR", "BR", "IN", "JP", "CA", "NL", "PL"])
    town = _zipf(rng, [(name, country(), rng.randrange(10**5)) for name in writer.names(3000)])
    while True:
        given, family, (city, code, postcode) = first(), last(), town()
        yield {
            "name": f"{given} {family}",
            "email": f"{given}.{family}@{host()}.example".lower(),
            "street": f"{int(rng.paretovariate(0.5)) % 2000} {street()} {rng.choice(['St', 'Rd'])}",
            "city": city,
            "postcode": f"{postcode:05}",
            "country": code,
        }


def orders() -> Iterator[Pair]:
    """JSON objects of about 400 bytes."""
    writer = _Writer()
    rng = writer.rng
    state = _zipf(rng, ["delivered", "shipped", "paid", "new", "returned"])
    products = [
        {"sku": f"P-{rng.randrange(10**6):06}", "title": title, "price": rng.randrange(200) + 0.99}
        for title in writer.names(5000, 2)
    ]
    product = _zipf(rng, products)
    for person in _people(writer):
        items = [
            product() | {"quantity": int(rng.paretovariate(2))}
            for _ in range(min(int(rng.paretovariate(1.5)), 10))
        ]
        order = {
            "id": f"{rng.getrandbits(64):016x}",
            "placed": f"{writer.moment().isoformat()}Z",
            "state": state(),
            "customer": person,
            "items": items,
            "total": round(sum(item["price"] * item["quantity"] for item in items), 2),
        }
        if rng.random() < 0.2:
            order["note"] = writer.sentence()
        key = f"{person['country']}/{order['placed'][:10]}/{rng.randrange(10**8):08}"
        yield key.encode(), json.dumps(order, separators=(",", ":")).encode()


def pickles() -> Iterator[Pair]:
    """Pickled profiles of about 350 bytes."""
    writer = _Writer()
    rng = writer.rng
    for number, person in enumerate(_people(writer)):
        profile = person | {
            "joined": writer.moment(),
            "visits": int(rng.paretovariate(0.7)),
            "score": rng.random(),
            "tags": [writer.word() for _ in range(rng.randrange(5))],
            "about": writer.sentence() if rng.random() < 0.4 else None,
        }
        yield b"user:%d" % number, pickle.dumps(profile, 4)


def texts() -> Iterator[Pair]:
    """Prose of about 5 KB, and now and then of many times that."""
    writer = _Writer()
    for number in count():
        sentences = (writer.sentence() for _ in range(1 + int(writer.rng.lognormvariate(3.7, 1))))
        yield f"{writer.names(1, 2)[0]} ({number})".encode(), " ".join(sentences).encode()
