"""The store's own state machine, with each step on any of three replicas.

KEYSTORE_WALKS=100 makes the long run.
"""

import random
from collections import Counter
from itertools import count

import pytest
from hypothesis import settings
from hypothesis.stateful import run_state_machine_as_test

import keystore
from keystore._sharing import link, server
from tests.store import test_state_machine as local

pytestmark = [
    local.pytestmark,
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture
def shared_worlds(url, monkeypatch, small_limits):
    """Makes each `World` connect where it would open, with so little history that it fetches."""
    r, names = random.Random(0), count()

    class World(local.World):
        def __init__(self):
            self.name = f"world {next(names)}"
            super().__init__()
            self.spares = [self.open(), self.open()]

        def open(self):
            return keystore.connect(url, name=self.name, replica=self.home / r.choice("abc"))

        def table(self, r):
            if self.txn is None and not self.is_the_other and r.random() < 0.5:
                self.spares.append(self.db)
                self.db = self.spares.pop(0)
            return super().table(r)

        def close(self):
            for db in self.spares:
                db.close()
            super().close()

    def commit_number(db):
        db.refresh()
        return db._handle.link.seen.number

    monkeypatch.setattr(local, "World", World)
    monkeypatch.setattr(local, "commit_number", commit_number)
    monkeypatch.setattr(server, "MIN_HISTORY", 20_000)
    monkeypatch.setattr(server, "PART_RECORDS", 30)
    return World


def test_agrees_with_a_sorted_dict(shared_worlds):
    examples = settings().max_examples // 25
    run_state_machine_as_test(local.Machine, settings=settings(max_examples=examples))


def test_long_walks_agree(shared_worlds, spy):
    reached, fetches = Counter(), spy(link.Link, "_fetch")
    for seed in range(max(1, local.WALKS // 2)):
        r, world = random.Random(seed), shared_worlds()
        try:
            for step in r.choices(list(local.STEPS), list(local.STEPS.values()), k=250):
                step(world, r)
            world.audit(r)
        finally:
            world.close()
        reached += world.reached
    assert all(reached[it] for it in ("mid-sweep", "mid-move", "rollback", "catching up"))
    assert len(fetches) > 3
