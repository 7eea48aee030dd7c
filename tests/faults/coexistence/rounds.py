"""One store's life: the last release makes it and goes on using it, while this code upgrades it.

Until this code first writes, the release must work. From then on, each of its calls must either
be right or raise keystore.Error and change nothing. This code must always be right.
"""

import os
import random
import shutil
import signal
from collections import Counter
from contextlib import ExitStack
from itertools import accumulate
from pathlib import Path

import keystore
from tests.faults import workload
from tests.faults.coexistence import questions
from tests.faults.coexistence.actor import PAUSED, Actor, RefusedError

THIS_CODE = Path(keystore.__file__).parents[1]

# What the release is doing when this code first writes. Each is a method of `Round`.
UPGRADES = [
    "upgrade_beside_idle_processes",
    "upgrade_beside_open_snapshots",
    "upgrade_beside_a_writer",
    "upgrade_beside_a_reader",
    "upgrade_within_a_compaction",
    "upgrade_within_a_backup",
    "upgrade_and_be_killed",
    "upgrade_by_compacting",
]

_REFUSED = object()


class Round:
    def __init__(self, release, folder, seed):
        self.tally = Counter()
        self._release, self._folder, self._path = Path(release).resolve(), folder, folder / "store"
        self._rng = random.Random(seed)
        self._model = {"": {}}
        self._changed = []  # by the last commit
        self._held = {}  # for an actor with a snapshot open: its model, and its iterator's rest
        self._drops = 0
        self._upkeep_under_way = set()
        self._upgraded = False
        self._actors = ExitStack()

    def play(self, upgrade, steps):
        with self._actors:
            self._old = self._start(self._release)
            self._old_reader = self._start(self._release)
            self._new = self._start(THIS_CODE)
            self._judge = self._start(THIS_CODE)  # has the store open only while it checks it
            self._create()
            self._read_without_changing()
            for _ in range(steps // 4):
                self._rng.choice(self._steps_before_upgrade())()
            self._prepare_upkeep()
            for actor in (self._old, self._old_reader):  # warm their caches
                self._ask(actor)
                self._read_all(actor)
            getattr(self, upgrade)()
            self.tally[upgrade.replace("_", " ")] += 1
            for actor in (self._old, self._old_reader, self._new):
                self._ask(actor)
            for _ in range(steps):
                self._rng.choice(self._steps_before_upgrade() + self._steps_after_upgrade())()
            self._check(self._path, self._model)
            self._compact_alone()

    def _steps_before_upgrade(self):
        def anyone():
            return self._rng.choice([self._old, self._old_reader, self._new])

        return [
            lambda: self._write(self._old),
            lambda: self._write(self._old),
            lambda: self._ask(anyone()),
            lambda: self._ask(anyone()),
            lambda: self._read_all(anyone()),
            lambda: self._renew_snapshot(anyone()),
            lambda: self._upkeep(self._old),
            lambda: self._back_up(self._rng.choice([self._old, self._old_reader])),
            lambda: self._read_during_writes(self._new, self._old),
            self._open_anew,
        ]

    def _steps_after_upgrade(self):
        return [lambda: self._write(self._new)] * 4 + [
            lambda: self._upkeep(self._new),
            lambda: self._back_up(self._new),
            self._kill_a_writer,
            self._write_side_by_side,
        ]

    # Calls

    def _start(self, package_folder):
        actor = Actor(package_folder)
        self._actors.callback(actor.kill)
        assert actor.call("location") == package_folder, f"{package_folder} holds no keystore"
        if self._rng.random() < 0.5:
            actor.call("shrink_limits", package_folder == self._release)
        return actor

    def _receive(self, actor, what):
        """A call's result, or _REFUSED where that is allowed."""
        is_old = actor.package_folder == self._release
        who = "the release" if is_old else "this code"
        when = "after" if self._upgraded else "before"
        try:
            result = actor.receive()
        except RefusedError as error:
            assert is_old and self._upgraded, f"{who} failed {when} the upgrade: {error}"
            self.tally[f"{who}, {when} the upgrade: {what}, refused"] += 1
            return _REFUSED
        except EOFError:
            raise AssertionError(f"{who} died in {what}; the cause is on stderr") from None
        self.tally[f"{who}, {when} the upgrade: {what}"] += 1
        return result

    def _call(self, actor, method, *arguments):
        actor.send(method, *arguments)
        return self._receive(actor, method.replace("_", " "))

    def _expect(self, expected, actor, method, *arguments):
        found = self._call(actor, method, *arguments)
        assert found is _REFUSED or found == expected, (
            f"a wrong answer from {actor.package_folder} to {method}{arguments!r:.200}: "
            f"{found!r:.200}, not {expected!r:.200}"
        )

    def _check(self, path, model):
        self._call(self._judge, "open", path, True)
        self._call(self._judge, "verify")
        self._expect(model, self._judge, "contents")
        self._judge.call("close")

    # Before the upgrade

    def _create(self):
        names = ["", *self._rng.sample(list(workload.OPTIONS)[1:], self._rng.randint(1, 4))]
        self._call(self._old, "open", self._path, False)
        self._commit(self._old, [("create", name) for name in names])
        for name in names:
            count = self._rng.choice([0, 30, 400, 2000] if name else [400, 2000])
            self._commit(self._old, [workload.load(self._rng, name, count)])
        self._prepare_upkeep()
        self._call(self._old_reader, "open", self._path, True)

    def _prepare_upkeep(self):
        for name in self._model:
            if self._rng.random() < 0.6:
                self._old.call("begin_upkeep", name, self._rng.random() < 0.5)
        self._upkeep_under_way = self._old.call("upkeep_under_way")

    def _read_without_changing(self):
        def files():  # apart from the lock file, in which readers register
            return sorted(os.listdir(self._path)), (self._path / "data.mdb").read_bytes()

        before = files()
        self._check(self._path, self._model)
        assert files() == before, "a read-only open changed the store"
        self._call(self._new, "open", self._path, False)

    # Steps

    def _changes(self):
        rng, model = self._rng, self._model
        name, roll = rng.choice(sorted(model)), rng.random()
        if roll < 0.15 and (unused := sorted(workload.OPTIONS.keys() - model.keys())):
            name = rng.choice(unused)
            return [("create", name), workload.load(rng, name, 40)][: rng.randint(1, 2)]
        if roll < 0.19 and name and len(model) > 2:
            return [("drop", name)]
        if roll < 0.22:
            return [("clear", name)]
        if roll < 0.3:
            return [workload.range_delete(rng, model, name)]
        if roll < 0.4:
            return [workload.load(rng, name, 1000, rng.choice(["words", "urls", "uuids"]))]
        return workload.edits(rng, model, rng.choice([1, 1, 5, 60]))

    def _commit(self, actor, changes):
        if self._call(actor, "commit", changes) is not _REFUSED:
            self._committed(changes)

    def _committed(self, changes):
        self._model, self._changed = workload.after(self._model, changes), changes
        self._drops += changes[0][0] == "drop"

    def _write(self, actor):
        self._commit(actor, self._changes())

    def _ask(self, actor):
        for question in questions.choose(self._rng, self._model, self._changed):
            expected = questions.answer(self._model, question)
            self._expect(expected, actor, "ask", question, self._drops)

    def _read_all(self, actor):
        self._expect(self._model, actor, "contents")
        self._call(actor, "verify")

    def _renew_snapshot(self, actor):
        self._finish_snapshot(actor)
        name = self._rng.choice(sorted(self._model))
        items, first = sorted(self._model[name].items()), self._call(actor, "hold", name)
        if first is not _REFUSED:
            assert first == items[:3]
            self._held[actor] = self._model, items[3:]

    def _finish_snapshot(self, actor):
        if actor in self._held:
            model, rest = self._held.pop(actor)
            for question in questions.choose(self._rng, model, self._changed):
                self._expect(questions.answer(model, question), actor, "ask_held", question)
            self._expect(rest, actor, "finish_iterator")
        actor.call("let_go")

    def _upkeep(self, actor):
        if self._rng.random() < 0.5:
            self._call(actor, "compact")
        else:
            self._call(actor, "new_epoch", self._rng.choice(sorted(self._model)))

    def _back_up(self, actor):
        copy = self._folder / "backup"
        self._check_backup(copy, self._call(actor, "backup", copy), self._model)

    def _check_backup(self, copy, result, model):
        if result is _REFUSED:
            assert not (copy / "data.mdb").exists(), "a backup that failed looks whole"
        else:
            self._check(copy, model)
        shutil.rmtree(copy, ignore_errors=True)

    def _open_anew(self):
        actor = self._start(self._release)
        if self._call(actor, "open", self._path, False) is not _REFUSED:
            self._ask(actor)
            self._write(actor)
        actor.kill()

    def _series(self, name):
        return [workload.edits(self._rng, self._model, 3, [name]) for _ in range(30)]

    def _read_during_writes(self, reader, writer):
        commits = self._series(self._rng.choice(sorted(self._model)))
        writer.send("commit_each", commits)
        seen = [self._call(reader, "contents")]
        while writer.is_busy() and len(seen) < 50:
            seen.append(self._call(reader, "contents"))
        models = list(
            accumulate(self._accepted(writer, commits), workload.after, initial=self._model)
        )
        self._model = models[-1]
        for model in seen:
            if model is not _REFUSED:
                assert model in models, "a reader beside a writer saw no commit, or an earlier one"
                del models[: models.index(model)]

    def _accepted(self, writer, commits):
        flags = self._receive(writer, "a series of commits")
        assert all(flags) or (self._upgraded and writer is self._old), "a commit was refused"
        return [changes for changes, accepted in zip(commits, flags, strict=True) if accepted]

    def _write_side_by_side(self):
        """Each writes to a table of its own, so the order of their commits does not matter."""
        names = self._rng.sample(sorted(self._model), 2)
        plans = dict(zip((self._old, self._new), map(self._series, names), strict=True))
        for writer, commits in plans.items():
            writer.send("commit_each", commits)
        for writer, commits in plans.items():
            for changes in self._accepted(writer, commits):
                self._committed(changes)
        self._expect(self._model, self._new, "contents")

    def _kill_a_writer(self):
        victim, changes = self._start(THIS_CODE), self._changes()
        self._call(victim, "open", self._path, False)
        victim.send("die_in_commit", changes, 10 ** self._rng.uniform(-4, -1.5))
        assert victim.wait() == -signal.SIGKILL
        found = self._call(self._new, "contents")
        outcome = "lost" if found == self._model else "kept"
        if outcome == "kept":
            self._committed(changes)
        assert found == self._model, "a killed writer left part of a commit"
        self.tally[f"this code killed, and its commit {outcome}"] += 1

    def _compact_alone(self):
        for actor in (self._old, self._old_reader, self._new):
            self._finish_snapshot(actor)
        for actor in (self._old, self._old_reader):
            actor.call("close")
        self._expect(True, self._new, "compact")
        self._check(self._path, self._model)
        self._open_anew()
        self._check(self._path, self._model)

    # Upgrades

    def _allow_refusals(self):
        self._upgraded = True
        self.tally.update(f"upgrade of a store in {state}" for state in self._upkeep_under_way)
        self.tally.update(f"upgrade of a table of kind {name!r}" for name in self._model if name)

    def upgrade_beside_idle_processes(self):
        self._allow_refusals()
        self._write(self._new)

    def upgrade_beside_open_snapshots(self):
        for actor in (self._old, self._old_reader, self._new):
            self._renew_snapshot(actor)
        self._allow_refusals()
        for _ in range(8):  # enough to reuse any page that the snapshots fail to protect
            self._write(self._new)

    def upgrade_beside_a_writer(self):
        self._allow_refusals()
        self._write_side_by_side()

    def upgrade_beside_a_reader(self):
        self._allow_refusals()
        self._read_during_writes(self._old_reader, self._new)

    def upgrade_within_a_compaction(self):
        """The release begins alone, so it means to replace the file by its copy."""
        for actor in (self._old, self._old_reader, self._new):
            self._finish_snapshot(actor)
        for actor in (self._old_reader, self._new):
            actor.call("close")
        self._while_paused("compact", stay_open=self._rng.random() < 0.3)
        self._call(self._new, "open", self._path, False)
        self._old_reader = self._old  # it closed the store, and may be unable to open it again

    def upgrade_within_a_backup(self):
        copy, model = self._folder / "backup", self._model
        self._check_backup(copy, self._while_paused("backup", copy, stay_open=True), model)

    def _while_paused(self, method, *arguments, stay_open):
        assert self._old.call(method, *arguments, self._rng.uniform(0, 0.99)) == PAUSED
        self._allow_refusals()
        self._finish_snapshot(self._new)
        self._call(self._new, "open", self._path, False)
        self._write(self._new)
        if not stay_open:
            self._new.call("close")
        self._old.send("go on")
        return self._receive(self._old, f"{method} across the upgrade")

    def upgrade_and_be_killed(self):
        self._allow_refusals()
        self._kill_a_writer()

    def upgrade_by_compacting(self):
        self._allow_refusals()
        self._call(self._new, "compact")
        self._write(self._new)
