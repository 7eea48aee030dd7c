"""Random changes, and how to make them both to a store and to the dicts that are its oracle.

The oracle, or model, maps each table's name to a dict of its entries. A change is a tuple of a
verb, a table's name and arguments. Only calls that every release has are used.
"""

import random
from functools import cache

from tests import keysets

OPTIONS = {
    "": {},
    "long keys": {},
    "large values": {},
    "counters": {"key_codec": "alphabetic"},
    "zstd": {"value_codec": "zstd"},
    "dynamic": {"value_codec": "dynamic"},
    "typed": {"keys": "tuple", "values": "json"},
}


@cache
def _pool(kind):
    return getattr(keysets, kind)(3000 if kind != "sentences" else 200)


def entry(rng, name, kind="words"):
    """A key and value for the table `name`. `kind` names a function of tests.keysets."""
    key = rng.choice(_pool(kind))
    if name == "long keys":  # which differ only after more bytes than an LMDB key holds
        stem = random.Random(rng.randrange(3)).randbytes(rng.choice([500, 700, 3000]))
        return stem + key, key
    if name == "large values":
        return key, rng.randbytes(rng.choice([0, 500, 2100, 4096, 9000, 30_000]))
    if name == "counters":
        return key, rng.randrange(10**6).to_bytes(4, "little")
    if name == "typed":
        return (key.hex()[:4], rng.randrange(-99, 99)), {"n": [rng.randrange(99), None]}
    if name in ("zstd", "dynamic"):
        return key, b" ".join(rng.choices(_pool("sentences"), k=rng.choice([1] * 30 + [80])))
    return key, rng.randbytes(rng.choice([0, 4, 4, 4, 30]))


def load(rng, name, count, kind="words"):
    """A change that writes about `count` entries, or fewer where they are large."""
    if name in ("long keys", "large values"):
        count = 1 + count // 30
    return "update", name, [entry(rng, name, kind) for _ in range(count)]


def edits(rng, model, count, names=None, kind="words"):
    """`count` puts, overwrites and deletes of single keys."""
    changes = []
    for name in rng.choices(names or sorted(model), k=count):
        key, value = entry(rng, name, kind)
        if model[name] and rng.random() < 0.5:
            key = rng.choice(list(model[name]))
        changes.append(("delete", name, key) if rng.random() < 0.25 else ("put", name, key, value))
    return changes


def range_delete(rng, model, name):
    keys = sorted(model[name]) or [entry(rng, name)[0]]
    start = rng.randrange(len(keys))
    return "delete range", name, keys[start], keys[min(start + len(keys) // 3, len(keys) - 1)]


def after(model, changes):
    """The model that `changes` make of `model`, which is left as it is."""
    model = {name: dict(entries) for name, entries in model.items()}
    for verb, name, *arguments in changes:
        entries = model.setdefault(name, {})
        match verb, *arguments:
            case "put", key, value:
                entries[key] = value
            case "update", pairs:
                entries.update(pairs)
            case "delete", key:
                entries.pop(key, None)
            case "delete range", start, stop:
                model[name] = {k: v for k, v in entries.items() if not start <= k < stop}
            case ("clear",):
                entries.clear()
            case ("drop",):
                del model[name]
            case _:
                assert verb == "create", verb
    return model


def commit(db, changes):
    """Make `changes` atomically. One alone is a call on the store, with no explicit transaction."""
    if len(changes) == 1:
        _make(db, *changes[0])
        return
    with db.transaction(write=True) as txn:
        for change in changes:
            _make(txn, *change)


def _make(owner, verb, name, *arguments):
    match verb, *arguments:
        case ("create",):
            owner.table(name, **OPTIONS.get(name, {}))
        case "put", key, value:
            owner.table(name)[key] = value
        case "update", pairs:
            owner.table(name).update(pairs)
        case "delete", key:
            owner.table(name).pop(key, None)
        case "delete range", start, stop:
            owner.table(name).range(start, stop).delete()
        case ("clear",):
            owner.table(name).clear()
        case _:
            assert verb == "drop", verb
            owner.drop_table(name)


def contents(db):
    """One snapshot of a whole store, as a model."""
    with db.transaction() as txn:
        model = {name: dict(txn.table(name).items()) for name in ["", *txn.tables()]}
        for name, entries in model.items():
            assert len(txn.table(name)) == len(entries), f"len and a scan differ in table {name!r}"
    return model
