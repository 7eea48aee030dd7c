"""Run a scenario in a process of its own, and record its file operations and its promises."""

import os
import pickle
import random
import shlex
import struct
import subprocess
import sys
from collections import Counter
from contextlib import contextmanager
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import keystore
from tests.faults import workload
from tests.faults.power_cuts.disk import Disk, Event, Kind
from tests.limits import shrink_limits

LOCK = "lock.mdb"
ABSENT = "no store"

_HEAD = struct.Struct("=4Q")


class Note(NamedTuple):
    """What holds from here until the next note."""

    doing: str
    # For each store, the fingerprints of the contents that a cut may leave. A store is left out
    # while it has commits made with sync=False, since a cut may then damage it.
    allowed: dict[str, list[str]]
    lock: bytes  # a lock file as it was at this point, or nothing


class Recording(NamedTuple):
    root_inode: int
    events: list[Event]


def fingerprint(model):
    tables = sorted((name, sorted(map(repr, entries.items()))) for name, entries in model.items())
    sizes = {name: len(entries) for name, entries in tables}
    return f"{sum(sizes.values())} entries, {sha256(repr(tables).encode()).hexdigest()[:16]}"


class Run:
    """A scenario's means of changing one store, while noting what is promised at each point."""

    def __init__(self, root, log, seed):
        self.root, self.rng = root, random.Random(seed)
        self.name = "store"
        self.model = {"": {}}
        self._log = log
        self._allowed = {}

    @property
    def path(self):
        return self.root / self.name

    def open(self, **options):
        if self.path.exists():
            with self.step("opening", durable=self.name in self._allowed):
                return keystore.open(self.path, **options)
        self._allowed[self.name] = [ABSENT]
        with self.step("creating", durable=options.get("sync", True)):
            return keystore.open(self.path, **options)

    def commit(self, db, changes, doing="a small commit", durable=True):
        self.model = workload.after(self.model, changes)
        with self.step(doing, durable):
            workload.commit(db, changes)

    def edit(self, db, count, **options):
        self.commit(db, workload.edits(self.rng, self.model, count), **options)

    def backup(self, db, name):
        self._allowed[name] = [ABSENT]
        with self.step("a backup", store=name):
            db.backup(self.root / name)

    @contextmanager
    def step(self, doing, durable=True, store=None):
        """Within it, a cut may leave the store as it was or as `model`. After it, only `model`."""
        store, new = store or self.name, fingerprint(self.model)
        if not durable:
            self._allowed.pop(store, None)
        elif store in self._allowed:
            self._allowed[store].append(new)
        self._note(doing, b"")
        yield
        if durable:
            self._allowed[store] = [new]
        # Read by another process, since closing the file in this one would drop LMDB's locks.
        lock = subprocess.run(["cat", self.path / LOCK], capture_output=True).stdout
        self._note(f"the end of {doing}", lock)

    def _note(self, doing, lock):
        data = pickle.dumps((doing, self._allowed, lock))
        self._log.write(_HEAD.pack(Kind.NOTE, 0, 0, len(data)) + data)


def read_note(event):
    return Note(*pickle.loads(event.data))


def build_recorder(folder):
    library, source = folder / "recorder.so", Path(__file__).with_name("recorder.c")
    compiler = shlex.split(os.environ.get("CC", "cc"))
    subprocess.run([*compiler, "-shared", "-fPIC", "-o", library, source, "-ldl"], check=True)
    return library


def record(scenario, seed, recorder, folder):
    """Run `scenario(run)` in the empty `folder`. Even seeds run with small limits."""
    root, log = folder.resolve() / "root", folder.resolve() / "log"
    root.mkdir()
    log.touch()
    variables = {"LD_PRELOAD": str(recorder), "RECORDER_ROOT": str(root), "RECORDER_LOG": str(log)}
    subprocess.run(
        [sys.executable, "-c", f"import {__name__} as module; module.perform()"],
        input=pickle.dumps((scenario, seed, root, log)),
        env=os.environ | variables,
        cwd=Path(__file__).parents[3],
        check=True,
        timeout=300,
    )
    recording = Recording(root.stat().st_ino, list(_events(log.read_bytes())))
    _require_complete(recording, root)
    return recording


def perform():
    """The recorded process."""
    scenario, seed, root, log = pickle.load(sys.stdin.buffer)
    if seed % 2 == 0:
        shrink_limits()
    with open(log, "ab", buffering=0) as file:
        scenario(Run(root, file, seed))


def _events(log):
    offset = 0
    while offset < len(log):
        kind, inode, number, size = _HEAD.unpack_from(log, offset)
        offset += _HEAD.size + size
        yield Event(Kind(kind), inode, number, log[offset - size : offset])


def _require_complete(recording, root):
    disk = Disk(recording.root_inode)
    for event in recording.events:
        disk.follow(event)
    moment = disk.moment()
    replayed = moment.files(moment.pending)
    real = {
        str(path.relative_to(root)): None if path.is_dir() else path.read_bytes()
        for path in root.rglob("*")
    }
    wrong = replayed.keys() ^ real.keys() or {
        path for path in real if real[path] != replayed[path] and Path(path).name != LOCK
    }  # LMDB changes its lock file through a map, which leaves no events
    assert not wrong, f"the recorder missed a change to {sorted(wrong)}"


def count_calls(recording):
    return Counter(event.kind.name.lower() for event in recording.events if event.kind != Kind.NOTE)
