"""The store's state machine, on tables whose entries expire under a fake clock.

The oracle is the same sorted dict, with a deadline for each key. Entries leave it when the clock
reaches them, so every check of the machine also checks that they are gone from the store.
"""

import math
import random
from collections import Counter

import pytest
from sortedcontainers import SortedDict

import keystore
from tests.store.test_state_machine import (
    CODERS,
    STEPS,
    WALKS,
    World,
    check_reads,
    new_value,
    select,
    some_key,
    some_range,
)

pytestmark = pytest.mark.filterwarnings("ignore:Exception ignored in. <function Scratch")

TTLS = [2, 5, 20, 100, math.inf]


class Model(SortedDict):
    """`now` is the world's time, which stands still while a write transaction is open."""

    ttl, now = None, 0

    def __init__(self, *entries):
        self.deadlines = {}
        super().__init__(*entries)

    def __setitem__(self, key, value):
        super().__setitem__(key, value)
        self.deadlines[key] = self.now + (self.ttl or math.inf)

    def update(self, pairs):
        for key, value in dict(pairs).items():
            self[key] = value

    def advance(self, now):
        self.now = now
        for key in [key for key in self if self.deadlines[key] <= now]:
            del self[key]

    def copy(self):
        return rebuilt(dict(self), self.deadlines.copy(), self.ttl, self.now)

    def __reduce__(self):
        return rebuilt, (dict(self), self.deadlines, self.ttl, self.now)


def rebuilt(entries, deadlines, ttl, now):
    model = Model(entries)
    model.deadlines, model.ttl, model.now = deadlines, ttl, now
    return model


class ExpiringWorld(World):
    def __init__(self, clock):
        super().__init__()
        self.clock = clock
        self.db.set_ttl(20)
        self.models = {"": rebuilt({}, {}, 20, clock.now)}

    def table(self, r):
        if self.is_the_other:
            self.clock.now = self.models[""].now
        name, options = r.choice(self.names), {}
        if name not in self.models:
            options = {"ttl": r.choice(TTLS), "value_codec": r.choice(CODERS)}
            self.models[name] = rebuilt({}, {}, options["ttl"], self.models[""].now)
        return self.scope.table(name, **options), self.models[name]

    def check(self, r, table, model):
        super().check(r, table, model)
        for key in r.sample(model.keys(), min(len(model), 3)):
            assert table.time_left(key) == model.deadlines[key] - model.now
        if self.txn is None:
            expired = table.stats().expired
            self.reached["reads among many expired"] += expired > 50 and len(model) > 10

    def wait(self, r):
        self.end(r)
        self.clock.now += r.choice([0.5, 1, 1, 3, 15])
        for model in self.models.values():
            model.advance(self.clock.now)
        self.read(r)

    def put_with_own_times(self, r):
        table, model = self.table(r)
        for _ in range(r.choice([3, 40, 120]) if model.ttl else 0):
            key, ttl = some_key(r, model), r.choice(TTLS)
            model[key] = new_value(r)
            model.deadlines[key] = model.now + ttl
            table.put(key, model[key], ttl)
            if r.random() < 0.03:
                check_reads(r, table, model)

    def pop_anywhere(self, r):
        table, model = self.table(r)
        for _ in range(min(len(model), 12)):
            index = r.choice([0, 0, -1, r.randrange(len(model))])
            assert table.popitem(index) == model.popitem(index)

    def use_a_limit(self, r):
        table, model = self.table(r)
        bounds, limit = some_range(r, model), r.randrange(30)
        view, keys = table.range(**bounds, limit=limit), select(model, **bounds)[:limit]
        assert (list(view), view.count()) == (keys, len(keys))
        assert view.delete() == len([model.pop(key) for key in keys])

    def purge(self, r):
        table, _ = self.table(r)
        self.reached["purge"] += table.purge() > 0
        assert table.purge() == 0

    def set_ttl(self, r):
        self.end(r)
        table, model = self.table(r)
        ttl = r.choice([None, *TTLS]) if model.ttl else r.choice(TTLS)
        table.set_ttl(ttl)
        if not (ttl and model.ttl):
            model.deadlines = dict.fromkeys(model, model.now + (ttl or math.inf))
            self.reached["rewrite"] += bool(model)
        model.ttl = ttl
        self.check(r, table, model)

    def hold_snapshot(self, r):
        super().hold_snapshot(r)
        txn, models = self.snapshots[-1]
        for name in models:  # a transaction takes its moment with its first table that has a ttl
            txn.table(name)

    def audit(self, r):
        self.end(r)
        self.db.verify()
        assert self.db.tables() == self.table_names()
        for name, model in self.models.items():
            table = self.db.table(name)
            assert list(table.items()) == list(model.items())
            assert table.stats().entries == len(model)
        with keystore.open(self.folder, readonly=True) as reader:
            check_reads(r, reader, self.models[""])


WEIGHTS = {step.__name__: weight for step, weight in STEPS.items()} | {
    "wait": 10,
    "put_with_own_times": 6,
    "pop_anywhere": 2,
    "use_a_limit": 1,
    "purge": 1,
    "set_ttl": 1.5,
}


def test_long_walks_agree_with_a_sorted_dict_under_a_fake_clock(small_limits, clock):
    reached = Counter()
    for seed in range(WALKS):
        r, world = random.Random(seed), ExpiringWorld(clock)
        try:
            for step in r.choices(list(WEIGHTS), list(WEIGHTS.values()), k=200):
                getattr(world, step)(r)
            world.audit(r)
        except BaseException:
            print(f"in the walk of seed {seed}")
            raise
        finally:
            world.close()
        reached += world.reached
    states = "reads among many expired", "purge", "rewrite", "mid-move", "rollback"
    assert [name for name in states if not reached[name]] == []
