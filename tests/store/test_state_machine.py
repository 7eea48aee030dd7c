"""The store against a sorted dict, under limits so small that every mechanism is at work.

The seeded walk takes the same steps as the Hypothesis machine. It goes deeper, and checks that
the rare states were reached.
"""

import random
import shutil
import tempfile
from collections import Counter
from itertools import islice

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test
from sortedcontainers import SortedDict

import keystore
from keystore._blocks import labels, writer
from keystore._epochs import move
from keystore._tables import staging
from keystore._tables.state import TableState
from keystore.codec import coder
from tests.store.writing import state

NAMES = ["", "", "", "a", "b"]
CODERS = [
    *["none"] * 4,
    *["dynamic", "alphabetic", "unequal-cost", "zstd", coder("length-restricted", ell=2)],
]
# No model learns these away: training sees only the start of a key.
STEMS = [random.Random(0).randbytes(1700) + end for end in (b"", b"\xff" * 40)]
FAMILIES = [
    lambda r: bytes(r.choices(b"\0\1a\xfe\xff", k=r.randrange(4))),
    lambda r: b"user/%03d" % r.randrange(400),
    lambda r: b"/".join(r.choices([b"alpha", b"beta", b"gamma", b"delta"], k=r.randint(1, 5))),
    lambda r: r.randbytes(r.randrange(12)),
    lambda r: r.choice(STEMS) + bytes(r.choices(b"\0az\xff", k=r.randrange(3))) * r.randint(1, 40),
    lambda r: STEMS[0][: r.randrange(380, 620)] + r.randbytes(r.randrange(2)),
]


def new_value(r):
    size = r.choices([0, 4, r.randrange(40), r.randint(1897, 1903), 5000], [5, 40, 30, 1, 1])[0]
    return r.randbytes(size) if r.random() < 0.5 else bytes(r.choices(b"aaab ", k=size))


def some_key(r, model):
    """A stored key, a neighbour of one, or a new one."""
    if not model or r.random() < 0.3:
        return r.choice(FAMILIES)(r)
    key = r.choice(model.keys())
    return r.choice([key, key, key, key + b"\0", key[:-1], key[: r.randint(0, len(key))]])


def some_range(r, model):
    bounds = {name: some_key(r, model) for name in ("start", "stop") if r.random() < 0.6}
    if len(bounds) == 2 and r.random() < 0.9:
        bounds["start"], bounds["stop"] = sorted(bounds.values())
    if r.random() < 0.3:
        bounds["prefix"] = some_key(r, model)[: r.choice([0, 1, 2, 6, 1700])]
    flags = ("reverse", "include_start", "include_stop")
    return bounds | {name: r.random() < 0.5 for name in flags}


def select(model, start=None, stop=None, prefix=b"", *, reverse, include_start, include_stop):
    keys = model.irange(start, stop, (include_start, include_stop), reverse)
    return [key for key in keys if key.startswith(prefix)]


def check_reads(r, table, model):
    assert len(table) == len(model)
    keys = [some_key(r, model) for _ in range(6)]
    assert table.get_many(keys) == [model.get(key) for key in keys]
    assert table.first() == (model.peekitem(0) if model else None)
    assert table.last() == (model.peekitem(-1) if model else None)
    for key in keys[:3]:
        assert (table.get(key), key in table) == (model.get(key), key in model)
        below, above = model.bisect_right(key), model.bisect_left(key)
        assert table.floor(key) == (model.peekitem(below - 1) if below else None)
        assert table.ceiling(key) == (model.peekitem(above) if above < len(model) else None)
    for _ in range(3):
        bounds = some_range(r, model)
        view, expected = table.range(**bounds), select(model, **bounds)
        assert list(view.items()) == [(key, model[key]) for key in expected]
        assert list(view.values()) == [model[key] for key in expected]
        assert list(reversed(view)) == expected[::-1]
        assert (view.count(), bool(view)) == (len(expected), bool(expected))


def copy(models):
    return {name: model.copy() for name, model in models.items()}


class World:
    """A store beside its oracle. Each step draws what it needs from the `Random` it is given."""

    def __init__(self):
        self.folder = tempfile.mkdtemp()
        self.db = keystore.open(self.folder, sync=False)
        self.models = {"": SortedDict()}
        self.txn = self.before_txn = None
        self.snapshots, self.iterators = [], []
        self.reached = Counter()

    def close(self):
        self.db.close()
        shutil.rmtree(self.folder)

    @property
    def scope(self):
        return self.db if self.txn is None else self.txn

    def table(self, r):
        name, options = r.choice(NAMES), {}
        if name not in self.models:
            self.models[name] = SortedDict()
            options["key_codec"] = r.choice(["context", "alphabetic"])
            options["value_codec"] = r.choice(CODERS)
        return self.scope.table(name, **options), self.models[name]

    def change(self, r, table, model):
        key = some_key(r, model)
        if r.random() < 0.6:
            table[key] = model[key] = new_value(r)
        elif key in model:
            assert table.pop(key) == model.pop(key)
        else:
            with pytest.raises(KeyError):
                del table[key]

    def write_singly(self, r):
        table, model = self.table(r)
        for _ in range(r.choice([1, 5, 30])):
            self.change(r, table, model)
            key = some_key(r, model)
            assert table.get(key) == model.get(key)

    def update(self, r):
        table, model = self.table(r)
        family = r.choice(FAMILIES)
        pairs = [(family(r), new_value(r)) for _ in range(r.choice([0, 10, 40, 150]))]
        table.update(iter(pairs))
        model.update(pairs)

    def fail_an_update(self, r):
        table, model = self.table(r)
        with pytest.raises(TypeError):
            table.update([(some_key(r, model), b"") for _ in range(r.randrange(99))] + [(b"", 0)])

    def delete_range(self, r):
        table, model = self.table(r)
        bounds = some_range(r, model)
        doomed = select(model, **bounds)
        assert table.range(**bounds).delete() == len(doomed)
        for key in doomed:
            del model[key]

    def clear_or_drop(self, r):
        table, model = self.table(r)
        if table.name and r.random() < 0.5:
            self.scope.drop_table(table.name)
            del self.models[table.name]
        else:
            table.clear()
            model.clear()
        assert self.scope.tables() == sorted(filter(None, self.models))

    def read(self, r):
        check_reads(r, *self.table(r))

    def change_while_iterating(self, r):
        """A writer's iterator goes on from its last key. Any other keeps to its snapshot."""
        table, model = self.table(r)
        bounds, part = some_range(r, model), r.choice(["keys", "values", "items"])
        seen = model.copy() if self.txn is None else model
        iterator = getattr(table.range(**bounds), part)()
        for _ in range(25):
            ahead = select(seen, **bounds)
            if not ahead:
                assert next(iterator, None) is None
                break
            key, value = ahead[0], seen[ahead[0]]
            assert next(iterator) == {"keys": key, "values": value, "items": (key, value)}[part]
            side = "stop" if bounds["reverse"] else "start"
            bounds |= {side: key, f"include_{side}": False}
            if r.random() < 0.3:
                near = r.choice([key, key + b"\0", key[:-1], *ahead[1:3]])
                table[near] = model[near] = new_value(r)
            if r.random() < 0.3:
                near = r.choice(ahead[:3])
                assert table.pop(near, None) == model.pop(near, None)
            if r.random() < 0.1:
                self.change(r, table, model)

    def begin_or_end(self, r):
        if self.txn is None:
            self.txn, self.before_txn = self.db.transaction(write=True), copy(self.models)
        else:
            self.end(r)

    def end(self, r):
        if self.txn is not None and r.random() < 0.7:
            self.txn.commit()
        elif self.txn is not None:
            self.txn.rollback()
            self.models = self.before_txn
        self.txn = None

    def reopen(self, r):
        self.db.close()
        if self.txn is not None:
            self.txn, self.models = None, self.before_txn
        self.snapshots, self.iterators = [], []
        self.db = keystore.open(self.folder, sync=False)

    def new_epoch(self, r):
        self.end(r)
        table, model = self.table(r)
        before = table.stats().epoch
        table.new_epoch()
        assert table.stats().epoch == before + 1
        with table.transaction(write=True) as txn:
            move.move(state(txn), r.randrange(3000))
        check_reads(r, table, model)

    def compact(self, r):
        self.end(r)
        table, _ = self.table(r)
        stop_after = r.choice([0, 1, 3, None])

        def progress(done, total):
            nonlocal stop_after
            if stop_after == 0:
                raise InterruptedError
            stop_after = stop_after and stop_after - 1

        try:
            table.compact(value_codec=r.choice([None, r.choice(CODERS)]), progress=progress)
        except InterruptedError:
            return
        assert len(table.stats().epochs) == 1

    def hold_snapshot(self, r):
        models = copy(self.models if self.txn is None else self.before_txn)
        if len(self.snapshots) == 2:
            self.snapshots.pop(0)[0].rollback()
        self.snapshots.append((self.db.transaction(), models))
        self.iterators = [*self.iterators[-1:], (iter(self.db.items()), iter(models[""].items()))]

    def read_snapshots(self, r):
        for txn, models in self.snapshots:
            name = r.choice(sorted(models))
            check_reads(r, txn.table(name), models[name])
        for iterator, expected in self.iterators:
            assert list(islice(iterator, 30)) == list(islice(expected, 30))

    def audit(self, r):
        self.end(r)
        self.db.verify()
        assert self.db.tables() == sorted(filter(None, self.models))
        for name, model in self.models.items():
            table = self.db.table(name)
            assert list(table.items()) == list(model.items())
            stats = table.stats()
            assert stats.entries == len(model) == sum(epoch.entries for epoch in stats.epochs)
            assert stats.key_bytes == sum(map(len, model))
            assert stats.value_bytes == sum(map(len, model.values()))
            assert stats.encoded_value_bytes <= stats.value_bytes + len(model)
            self.reached["mid-move"] += 0 < stats.moved < 1


STEPS = {
    World.write_singly: 6,
    World.update: 8,
    World.fail_an_update: 1,
    World.delete_range: 2,
    World.clear_or_drop: 0.3,
    World.read: 6,
    World.change_while_iterating: 3,
    World.begin_or_end: 5,
    World.reopen: 1,
    World.new_epoch: 1.5,
    World.compact: 0.7,
    World.hold_snapshot: 1,
    World.read_snapshots: 2,
    World.audit: 2,
}


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.world = World()

    @rule(step=st.sampled_from(list(STEPS)), seed=st.integers(0, 2**32))
    def take(self, step, seed):
        step(self.world, random.Random(seed))

    @rule(seed=st.integers(0, 2**32))
    def fill(self, seed):
        self.world.update(random.Random(seed))

    @rule(key=st.binary(), value=st.binary())
    def put(self, key, value):
        self.world.scope[key] = self.world.models[""][key] = value
        assert self.world.scope.floor(key) == (key, value)

    def teardown(self):
        try:
            self.world.audit(random.Random(0))
        finally:
            self.world.close()


def test_agrees_with_a_sorted_dict(small_limits):
    examples = settings().max_examples // 4
    run_state_machine_as_test(Machine, settings=settings(max_examples=examples))


def walk(seed, steps):
    r, world = random.Random(seed), World()
    try:
        for step in r.choices(list(STEPS), list(STEPS.values()), k=steps):
            step(world, r)
        world.audit(r)
    finally:
        world.close()
    return world.reached


def test_long_walks_agree_and_reach_the_rare_states(small_limits, spy):
    calls = {
        "split": spy(writer._Streak, "_write_before"),
        "merge": spy(writer._Streak, "_neighbours"),
        "label": spy(labels, "_label"),
        "external sort": spy(staging.Staging, "_merge"),
        "large value": spy(staging.Staging, "_hold"),
        "finished move": spy(TableState, "end_old_epoch"),
    }
    setups = spy(TableState, "change_setup")
    reached = Counter()
    for seed in range(settings().max_examples // 30):
        reached += walk(seed, 250)
        reached["kept survey"] += sum(args[0].setup.survey_run is not None for args in setups)
        reached.update({name: len(made) for name, made in calls.items()})
        for made in (setups, *calls.values()):
            made.clear()
    assert all(reached[name] for name in (*calls, "mid-move", "kept survey")), reached
