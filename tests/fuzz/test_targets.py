"""Each fuzz target on its seeds and on seeded mutations of them, without a sanitizer."""

import json
import random

import pytest

from keystore import CorruptionError

from ..store.states import EPOCH_SIZE, EPOCHS_AT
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


def test_each_number_in_a_tables_record_may_be_at_any_extreme():
    target, refused = TARGETS["tables"](), 0
    seed = target.seeds[0]
    for at in (*range(1, EPOCHS_AT, 8), *range(1 + EPOCHS_AT, EPOCHS_AT + 2 * EPOCH_SIZE, 8)):
        for number in (0, 2**32, 2**60 - 1, 2**64 - 1):
            try:
                target(seed[:at] + number.to_bytes(8, "little") + seed[at + 8 :])
            except CorruptionError:
                refused += 1
    assert refused > 70


def test_each_field_of_a_tables_setup_may_have_any_type():
    target, size = TARGETS["tables"](), 1 + EPOCHS_AT + 2 * EPOCH_SIZE + 616
    head, setup = target.seeds[0][:size], json.loads(target.seeds[0][size:])
    new, old = setup["epochs"]
    changes = [{"epochs": epochs} for epochs in ([new, new], [new, old, new], [old, new], [old])]
    for odd in (-1, 2**40, "zz", [], 1.5):
        changes += [{name: odd} for name in ("id", "keys", "epochs", "watermark", "survey_run")]
        changes += [{"epochs": [new | {name: odd}, old]} for name in ("number", "run")]
    for change in changes:
        with pytest.raises(CorruptionError):
            target(head + json.dumps(setup | change).encode())
