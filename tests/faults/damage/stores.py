"""Stores to damage, each with what it holds and with all that it ever held."""

import random
from dataclasses import dataclass, field
from pathlib import Path

import keystore
from tests import keysets


@dataclass
class Subject:
    path: Path
    tables: dict = field(default_factory=dict)  # name -> its entries
    history: dict = field(default_factory=dict)  # name -> every (key, value) that was committed

    def write(self, db, name, puts=(), deletes=()):
        puts, entries = dict(puts), self.tables.setdefault(name, {})
        with db.table(name).transaction(write=True) as txn:
            txn.update(puts)
            for key in deletes:
                txn.pop(key, None)
        entries |= puts
        for key in deletes:
            entries.pop(key, None)
        self.history.setdefault(name, set()).update(puts.items())


def _keys(count, seed=0):
    rng, words = random.Random(seed), keysets.words(5000)
    return [b"%s/%s/%d" % (*rng.choices(words, k=2), n) for n in range(count)]


def _value(rng):
    """Mostly a few bytes. Some are zeros, which look like operations of a log, and some large."""
    chance = rng.random()
    if chance < 0.003:
        return rng.randbytes(rng.choice([400, 900, 6000]))
    return bytes(rng.randrange(40)) if chance < 0.05 else rng.randbytes(4)


def _churn(subject, db, rng, count):
    """Add, replace and delete keys in small commits, so that writes wait and pages go stale."""
    old, new = list(subject.tables[""]), _keys(count, seed=1)
    for start in range(0, count, 40):
        puts = new[start : start + 40] + rng.sample(old, 20)
        subject.write(db, "", {key: _value(rng) for key in puts}, rng.sample(old, 40))


def loaded(path, size):
    """The newest commit holds all entries, and the one before it none."""
    subject, rng = Subject(path), random.Random(0)
    with keystore.open(path, sync=False) as db:
        subject.write(db, "", {key: rng.randbytes(4) for key in _keys(size)})
    return subject


def live(path, size):
    """Several tables, one of them dropped, with large values and writes waiting."""
    subject, rng = Subject(path), random.Random(0)
    with keystore.open(path, sync=False) as db:
        subject.write(db, "", {key: _value(rng) for key in _keys(size * 7 // 8)})
        db.table("dropped").update((key, b"dropped") for key in _keys(3000))
        db.table("ids", keys="int", values="int")
        subject.write(db, "ids", {rng.getrandbits(40): n for n in range(size // 8)})
        subject.write(db, "small", {b"%d" % n: b"small" for n in range(20)})
        db.drop_table("dropped")
        _churn(subject, db, rng, size // 10)
    return subject


def moving(path, size):
    """In mid-move, with a model for its values too."""
    subject, rng, words = Subject(path), random.Random(0), keysets.words(50)
    with keystore.open(path, sync=False, value_codec="auto") as db:
        subject.write(db, "", {key: rng.choice(words) for key in _keys(size)})
        db.new_epoch()
        while db.stats().moved < 0.4:
            keys = rng.sample(list(subject.tables[""]), 20)
            subject.write(db, "", {key: rng.choice(words) for key in keys[:10]}, keys[10:])
        assert len(db.stats().epochs) == 2
    return subject


def backed_up(path, size):
    source = live(path.with_name(path.name + "-source"), size)
    with keystore.open(source.path, readonly=True) as db:
        db.backup(path)
    return Subject(path, source.tables, source.history)


KINDS = {build.__name__: build for build in (loaded, live, moving, backed_up)}
