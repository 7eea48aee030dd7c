"""Each fuzz target on its seeds and on seeded mutations of them, without a sanitizer."""

import random

import pytest

from keystore import CorruptionError

from .registry import TARGETS
from .store import DamagedStore


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at = rng.randint(0, len(data))
        new = rng.choice([rng.randbytes(1), rng.randbytes(1), b"", b"\0", b"\xff" * 5])
        data[at : at + rng.choice([1, 1, 1, 0, 4, len(data)])] = new
    return bytes(data)


@pytest.mark.parametrize("name", TARGETS)
def test_any_input_gives_a_result_or_a_corruption_error(name):
    target, rng = TARGETS[name](), random.Random(0)
    for seed in target.seeds:
        target(seed)
    refused, tries = 0, 100 if isinstance(target, DamagedStore) else 300
    for _ in range(tries):
        try:
            target(mutated(rng, rng.choice(target.seeds)))
        except CorruptionError:
            refused += 1
    assert 0 < refused < tries
