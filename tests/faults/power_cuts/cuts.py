"""Rebuild the files that power cuts could leave of a recorded run, and check each set of them."""

import os
import random
import shutil
from hashlib import sha256
from itertools import product
from typing import NamedTuple

from lmdb import verify as lmdb_pages

import keystore
from tests.faults import workload
from tests.faults.power_cuts.disk import EXTREME_FATES, RANDOM_FATES, Disk, Kind, Moment
from tests.faults.power_cuts.recording import ABSENT, LOCK, Note, fingerprint, read_note
from tests.limits import shrink_limits
from tests.store.processes import Child

LOCK_FATES = ["missing", "empty", "zeroed", "random", "stale", "stale"]


class Point(NamedTuple):
    number: int  # of the events before it
    moment: Moment
    note: Note


class State(NamedTuple):
    digest: bytes  # of the store's files, apart from the lock file
    doing: str
    fate: str
    lock_fate: str


def points(recording):
    """The points just before each flush and each note, and the end.

    That covers all others. Between two of these, changes only pile up and the promise stays the
    same, so whatever an earlier cut could leave, a cut at the later point can leave too.
    """
    disk, note = Disk(recording.root_inode), Note("", {}, b"")
    for number, event in enumerate(recording.events):
        if event.kind in (Kind.FLUSH, Kind.FLUSH_WRITE, Kind.NOTE):
            yield Point(number, disk.moment(), note)
        if event.kind == Kind.NOTE:
            note = read_note(event)
        disk.follow(event)
    yield Point(len(recording.events), disk.moment(), note)


def check(recording, limit, seed, folder):
    """Check up to `limit` distinct states in `folder`, and return them. A failure leaves its own.

    The stores are opened in a child, since a damaged one can kill the process.
    """
    states, cut = [], "no cut"
    with Child(_check, recording, limit, seed, folder / "cut") as child:
        try:
            while message := next(child):
                cut, state = message
                states.append(state)
        except (EOFError, TimeoutError) as error:
            raise AssertionError(f"{cut}: the store kills or hangs its process") from error
    return states


def _cuts(candidates, limit, rng):
    """Extreme and random fates in turn. The first to come are those just after a promise."""
    extreme = list(product(candidates, EXTREME_FATES))
    rng.shuffle(extreme)
    extreme.sort(key=lambda cut: not (cut[0].moment.pending and cut[0].note.lock))
    unsettled = [point for point in candidates if point.moment.pending] or candidates
    for turn in range(max(len(extreme), 4 * limit)):
        yield from extreme[turn : turn + 1]
        yield rng.choice(unsettled), rng.choice(RANDOM_FATES)


def _check(recording, limit, seed, folder):
    if seed % 2 == 0:
        shrink_limits()
    rng = random.Random(seed)
    candidates = [point for point in points(recording) if point.note.allowed]
    found = {}  # the fingerprint of each distinct state's contents
    for point, fate in _cuts(candidates, limit, rng):
        files = point.moment.files(fate(point.moment.pending, rng))
        for store, allowed in point.note.allowed.items():
            cut = f"a cut of {store!r} after event {point.number} ({point.note.doing}), "
            cut += fate.__name__.replace("_", " ")
            own = _files_of(store, files)
            digest = _digest(own)
            if digest not in found:
                if len(found) == limit:
                    continue  # states that are known can still be held to further promises
                lock_fate = rng.choice(LOCK_FATES)
                cut += f", lock file {lock_fate}"
                yield cut, State(digest, point.note.doing, fate.__name__, lock_fate)
                stale = [p.note.lock for p in candidates if p.number <= point.number]
                _rebuild(folder, own, _lock_file(lock_fate, stale, rng))
                try:
                    found[digest] = _examine(folder, store.endswith("backup"), rng)
                except Exception as error:
                    raise AssertionError(f"{cut}: the store is unsound: {error!r}") from error
            assert found[digest] in allowed, f"{cut}: a promise is broken: " + (
                f"found {found[digest]}, expected {' or '.join(allowed)}"
            )


def _files_of(store, files):
    return {
        path.removeprefix(store + "/"): content
        for path, content in files.items()
        if path.startswith(store + "/") and path != f"{store}/{LOCK}"
    }


def _digest(files):
    digest = sha256()
    for path, content in files.items():
        digest.update(repr((path, content is None, len(content or b""))).encode())
        digest.update(content or b"")
    return digest.digest()


def _lock_file(fate, earlier, rng):
    stale = rng.choice([lock for lock in earlier if lock] or [bytes(8192)])
    others = {"missing": None, "empty": b"", "zeroed": bytes(len(stale)), "stale": stale}
    return rng.randbytes(len(stale)) if fate == "random" else others[fate]


def _rebuild(folder, files, lock):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for path, content in files.items():
        if content is None:
            (folder / path).mkdir()
        else:
            (folder / path).write_bytes(content)
    if lock is not None and "data.mdb" in files:
        (folder / LOCK).write_bytes(lock)


def _read(path, readonly):
    """The store's contents, or None if it was never finished."""
    if not (path / "data.mdb").exists():
        return None
    try:
        db = keystore.open(path, readonly=readonly, sync=False)
    except keystore.Error as error:
        # Creating a store ends with creating its default table, which a reader cannot do for it.
        if readonly and "was cut short" in str(error):
            return None
        raise
    with db:
        db.verify()
        return workload.contents(db)


def _examine(path, is_backup, rng):
    """The fingerprint of what the store holds, once it has proved sound and fit for more writes."""
    model = _read(path, readonly=rng.random() < 0.5)
    held, model = (fingerprint(model), model) if model else (ABSENT, {"": {}})
    if held == ABSENT and is_backup:  # what is left of it must not hinder the next attempt
        with keystore.open(path.with_name("empty"), sync=False) as db:
            db.backup(path)

    has_leftovers = set(os.listdir(path)) - {"data.mdb", LOCK}
    with keystore.open(path, sync=False) as db:
        pair = ("after", "the cut") if db.options["keys"] == "str" else (b"after", b"the cut")
        workload.commit(db, [("put", "", *pair)])
        if has_leftovers:
            assert db.compact()
    with keystore.open(path, readonly=True) as db:
        assert workload.contents(db) == workload.after(model, [("put", "", *pair)])
    assert not (problems := lmdb_pages.verify(str(path))), problems
    return held
