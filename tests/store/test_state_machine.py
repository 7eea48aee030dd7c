"""The store against a sorted dict, under limits so small that every mechanism is at work.

The seeded walk takes the same steps as the Hypothesis machine. It goes deeper, and checks that
the rare states were reached. KEYSTORE_WALKS=100 makes the long run of the walks.
"""

import os
import pickle
import random
import shutil
import tempfile
from collections import Counter
from itertools import islice
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule, run_state_machine_as_test
from sortedcontainers import SortedDict

import keystore
from keystore._blocks import writer
from keystore._storage.transaction import PAGE
from keystore._tables import lifecycle
from keystore._txn import staging
from keystore._upkeep import move, schedule
from keystore.codec import coder
from tests.fixtures import contents
from tests.store.processes import Child, at_call
from tests.store.states import FORMAT_1, commit_number, logs, states
from tests.store.writing import state

WALKS = int(os.environ.get("KEYSTORE_WALKS", "3"))
NAMES = ["", "", "", "a", "b"]
FORMAT_1_NAMES = ["dynamic", "long keys", "surveyed", "zstd", "little"]  # tables of bytes
CODERS = [
    *["none"] * 4,
    *[
        "dynamic",
        "alphabetic",
        "unequal-cost",
        "zstd",
        "auto",
        "auto",
        coder("length-restricted", ell=2),
    ],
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


# An interruption that lands in a finalizer is dropped with a warning, as a real one would be.
pytestmark = pytest.mark.filterwarnings("ignore:Exception ignored in. <function Scratch")


def new_value(r):
    sizes = [0, 4, r.randrange(40), r.randint(381, 387), r.randrange(385, 2500), 5000]
    size = r.choices(sizes, [5, 40, 30, 2, 3, 1])[0]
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
    for index in r.sample(range(-len(model), len(model)), min(len(model), 4)):
        key, value = model.peekitem(index)
        assert (table.peekitem(index), table.index(key)) == ((key, value), index % len(model))
    with pytest.raises(IndexError):
        table.peekitem(len(model))
    for _ in range(3):
        bounds = some_range(r, model)
        view, expected = table.range(**bounds), select(model, **bounds)
        assert list(view.items()) == [(key, model[key]) for key in expected]
        assert list(view.values()) == [model[key] for key in expected]
        assert list(reversed(view)) == expected[::-1]
        assert (view.count(), bool(view)) == (len(expected), bool(expected))


def copy(models):
    return {name: model.copy() for name, model in models.items()}


def position(txn):
    """The run of the newest epoch, and where its log starts and ends."""
    log = next(iter(logs(txn)), None)
    return state(txn).view.new.epoch.run.number, *(
        (log.start.offset, log.end.offset) if log else (0, 0)
    )


def has_missed_a_sweep(then, now):
    return then[0] == now[0] and then[1] < then[2] < now[1] < now[2]


def take_turns(world):
    """In a forked process, open the store and take the steps that the parent asks for."""
    world.db, world.is_the_other = world.open(), True
    while True:
        world.models, steps, seed = pickle.loads(world.orders.read_bytes())
        world.reached, r = Counter(), random.Random(seed)
        for step in steps:
            getattr(world, step)(r)
        yield world.models, world.reached


class World:
    """A store beside its oracle. Each step draws what it needs from the `Random` it is given."""

    def __init__(self, from_format_1=False):
        self.home = Path(tempfile.mkdtemp())
        self.folder, self.orders = self.home / "db", self.home / "orders"
        self.names, self.models, self.unchanged = NAMES, {"": SortedDict()}, []
        if from_format_1:
            shutil.copytree(FORMAT_1, self.folder)
            self.names = FORMAT_1_NAMES
            self.models = {name: SortedDict(contents.TABLES[name][1]) for name in self.names}
            self.unchanged = [name for name in contents.TABLES if name not in self.names]
        self.db = self.open()
        self.txn = self.before_txn = self.other = None
        self.is_the_other = False
        self.snapshots, self.iterators, self.last_read = [], [], {}
        self.reached = Counter()

    def __getstate__(self):
        """For the other process, on a system without fork."""
        return vars(self) | {"db": None, "snapshots": [], "iterators": [], "last_read": {}}

    def open(self):
        return keystore.open(self.folder, sync=False)

    def close(self):
        if self.other:
            self.other.kill()
        self.db.close()
        self.snapshots = self.iterators = None  # whose maps would keep the file on Windows
        shutil.rmtree(self.home)

    @property
    def scope(self):
        return self.db if self.txn is None else self.txn

    def table(self, r):
        name, options = r.choice(self.names), {}
        if name not in self.models:
            self.models[name] = SortedDict()
            options["key_codec"] = r.choice(["context", "alphabetic"])
            options["value_codec"] = r.choice(CODERS)
        return self.scope.table(name, **options), self.models[name]

    def table_names(self):
        return sorted(filter(None, [*self.models, *self.unchanged]))

    def check(self, r, table, model):
        check_reads(r, table, model)
        if self.txn is None:
            with table.transaction() as txn:
                self.reached.update(states(txn))
                known, self.last_read[table.name] = self.last_read.get(table.name), position(txn)
            if self.is_the_other and known and known != self.last_read[table.name]:
                missed = has_missed_a_sweep(known, self.last_read[table.name])
                self.reached["catching up after a sweep" if missed else "catching up"] += 1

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

    def write_in_commits(self, r):
        """Small commits fill the log, and carry its sweeps."""
        self.end(r)
        table, model = self.table(r)
        with table.transaction() as snapshot:
            before = model.copy()
            for _ in range(r.choice([3, 12, 50])):
                self.change(r, table, model)
                if r.random() < 0.1:
                    self.check(r, table, model)
            check_reads(r, snapshot, before)
            with table.transaction() as now:
                gone = has_missed_a_sweep(position(snapshot), position(now))
        self.reached["snapshot of a log that has gone"] += gone

    def write_a_crowd(self, r):
        """Neighbouring keys, with a read after each, which sends them to the log one by one."""
        if self.txn is None:
            self.begin_or_end(r)
        table, model = self.table(r)
        stem, waiting = some_key(r, model) + b"crowd", 0
        for i in range(70)[:: r.choice([1, -1])]:
            key = stem + b"%02d" % i
            table[key] = model[key] = b"%d" % i
            assert table.ceiling(key) == (key, model[key])
            log, cursor = state(table).view.new.log, state(table).storage.cursor
            before, waiting = waiting, len(log.between(cursor, b"", None))
            self.reached["crowded fold"] += waiting + 30 < before < 100

    def pop_items(self, r):
        table, model = self.table(r)
        for _ in range(min(len(model), r.choice([2, 10, 50]))):
            assert table.popitem() == model.popitem()
            if r.random() < 0.1:
                self.change(r, table, model)
                if not model:
                    break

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
        if table.name != self.names[0] and r.random() < 0.5:
            self.scope.drop_table(table.name)
            del self.models[table.name]
        else:
            table.clear()
            model.clear()
        assert self.scope.tables() == self.table_names()

    def read(self, r):
        self.check(r, *self.table(r))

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
            self.reached["rollback"] += self.models != self.before_txn
            self.models = self.before_txn
        self.txn = None

    def interrupt(self, r):
        """Stop a change and its commit at a random call. It must be made whole or not at all."""
        self.end(r)
        table, model = self.table(r)
        error, before = r.choice([KeyboardInterrupt, MemoryError]), commit_number(self.db)
        family = r.choice(FAMILIES)
        pairs = {family(r): new_value(r) for _ in range(r.choice([3, len(model) // 5, 150]))}

        def fail():
            raise error

        txn = table.transaction(write=True)
        try:
            with at_call(int(2 ** r.uniform(0, 12)), fail):
                txn.update(pairs)
                txn.commit()
        except error:
            txn.rollback()
            self.reached["interrupted change"] += 1
            if commit_number(self.db) == before:
                pairs = {}
            else:
                assert error is KeyboardInterrupt  # which can also come just after a commit
        model.update(pairs)
        self.check(r, table, model)

    def in_the_other_process(self, r):
        """It keeps the store open, so each of the two has to catch up with the other's writes."""
        self.end(r)
        steps = r.choices(["read", "write_singly", "write_in_commits", "update"], [4, 1, 1, 1], k=3)
        self.orders.write_bytes(pickle.dumps((self.models, steps, r.random())))
        self.other = self.other or Child(take_turns, self)
        self.models, reached = next(self.other)
        self.reached += reached
        self.read(r)

    def reopen(self, r):
        if self.other and r.random() < 0.5:
            self.other = self.other.kill()
        self.db.close()
        if self.txn is not None:
            self.txn, self.models = None, self.before_txn
        self.snapshots, self.iterators = [], []
        self.db = self.open()

    def new_epoch(self, r):
        self.end(r)
        table, model = self.table(r)
        before = table.stats().epoch
        table.new_epoch()
        assert table.stats().epoch == before + 1
        with table.transaction(write=True) as txn:
            move.move(state(txn), r.randrange(3000))
        self.check(r, table, model)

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
        name = r.choice(sorted(models))
        pair = iter(self.db.table(name).items()), iter(models[name].items())
        self.iterators = [*self.iterators[-1:], pair]

    def read_snapshots(self, r):
        for txn, models in self.snapshots:
            name = r.choice(sorted(models))
            check_reads(r, txn.table(name), models[name])
        for iterator, expected in self.iterators:
            assert list(islice(iterator, 30)) == list(islice(expected, 30))

    def audit(self, r):
        self.end(r)
        self.db.verify()
        assert self.db.tables() == self.table_names()
        for name, model in self.models.items():
            table = self.db.table(name)
            assert list(table.items()) == list(model.items())
            stats = table.stats()
            assert stats.entries == len(model) == sum(epoch.entries for epoch in stats.epochs)
            assert stats.key_bytes == sum(map(len, model))
            assert stats.value_bytes == sum(map(len, model.values()))
            assert stats.encoded_value_bytes <= stats.value_bytes + len(model)
        for name in set(self.unchanged) & {"", "events"}:
            assert self.db.table(name) == contents.TABLES[name][1]


STEPS = {
    World.write_singly: 6,
    World.write_in_commits: 5,
    World.write_a_crowd: 1,
    World.pop_items: 1,
    World.update: 8,
    World.interrupt: 2,
    World.in_the_other_process: 3,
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
    examples = settings().max_examples // 8
    run_state_machine_as_test(Machine, settings=settings(max_examples=examples))


def walk(seed, steps, from_format_1=False):
    r, world = random.Random(seed), World(from_format_1)
    try:
        world.read(r)
        for step in r.choices(list(STEPS), list(STEPS.values()), k=steps):
            step(world, r)
        world.audit(r)
    except BaseException:
        print(f"in the walk of seed {seed}")
        raise
    finally:
        world.close()
    return world.reached


RARE_STATES = [
    *("writes waiting", "mid-sweep", "truncated log", "reset log", "crowded fold"),
    *("mid-move", "writes waiting in both epochs", "mid-review"),
    *("full pages", "labelled pages", "gaps in the heap", "rollback", "interrupted change"),
    *("snapshot of a log that has gone", "catching up", "catching up after a sweep"),
]


def test_long_walks_agree_and_reach_the_rare_states(small_limits, spy, monkeypatch):
    calls = {
        "new label": spy(writer, "new_name"),
        "follow-up commits": spy(schedule, "catch_up"),
        "external sort": spy(staging.Staging, "_merge"),
        "large value": spy(staging.Staging, "_hold"),
        "finished move": spy(lifecycle, "end_old_epoch"),
    }
    reached = Counter()
    for seed in range(WALKS):
        with monkeypatch.context() as patch:
            if (
                seed % 3 == 2
            ):  # only pages of the real size stay in place, where an index finds them
                patch.setattr(writer, "PAGE_SIZE", PAGE)
                patch.setattr(writer, "BLOCK_SIZE", 300)
            reached += walk(seed, 250)
        reached.update({name: len(made) for name, made in calls.items()})
        for made in calls.values():
            made.clear()
    assert not [name for name in (*calls, *RARE_STATES) if not reached[name]]


def test_walks_from_a_store_of_format_1_agree_and_mix_the_formats(small_limits):
    reached = sum((walk(seed, 40, from_format_1=True) for seed in range(2 * WALKS)), Counter())
    mixed = "pages of both formats", "large values of both formats", "writes waiting over format 1"
    assert not [name for name in ("format 1", *mixed) if not reached[name]]
