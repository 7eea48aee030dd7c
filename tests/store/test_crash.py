"""kill -9 at any moment. KEYSTORE_KILLS=1000 makes the long run."""

import itertools
import multiprocessing
import os
import random
import shutil
import time
from collections import Counter
from contextlib import ExitStack, suppress

import pytest

import keystore
from keystore._blocks import writer
from keystore._storage import folder, system
from keystore._upkeep import schedule, sweep

from ..fixtures.contents import TABLES
from .processes import KILL, Child, at_call, contents, entries, in_child, make
from .states import FORMAT_1, states_of

KILLS = int(os.environ.get("KEYSTORE_KILLS", "21"))
PHASES = ["open", "commit", "sweep", "move", "new_epoch", "compact", "backup"]
LONG = random.Random(0).randbytes(1700)  # keys that share this need pages with labels


def changes(step):
    """Commit number `step`, as keys and values, with None to delete. Keys drift, and come back."""
    rng = random.Random(step)
    stem = [b"user/%d", b"https://example.org/%d/index.html", b"%x"][step // 40 % 3]
    sizes = [None] * 8 + [0, 4, 4, 4, 30, 200] * 3 + [500, 6000]
    picked = ((rng.randrange(800), rng.choice(sizes)) for _ in range(rng.choice([1, 10, 30, 150])))
    return {
        LONG * (n < 24) + stem % n: None if size is None else rng.randbytes(size)
        for n, size in picked
    }


def apply(mapping, step):
    for key, value in changes(step).items():
        if value is None:
            mapping.pop(key, None)
        else:
            mapping[key] = value


def work(path, copy, seed, log):
    """Write for ever. A word in `log` announces each phase, and acknowledges each commit."""

    def say(word):
        log.send(word)

    def announce_and_catch_up(tables, catch_up=schedule.catch_up):
        say("sweep")
        catch_up(tables)

    schedule.catch_up, rng = announce_and_catch_up, random.Random(seed)
    while True:
        say("open")
        with keystore.open(path, sync=seed % 4 == 0) as db:
            for _ in range(rng.randrange(1, 16)):
                say("move" if len(db.stats().epochs) > 1 else "commit")
                with db.transaction(write=True) as txn:
                    steps = txn.table("steps")
                    step = steps["last"] = steps["last"] + 1
                    apply(txn, step)
                say(step)
            phase = rng.choice(["new_epoch", "compact", "backup"])
            if phase == "backup" and (copy / "data.mdb").exists():
                continue
            say(phase)
            db.backup(copy) if phase == "backup" else getattr(db, phase)()


def words_in(log):
    with suppress(EOFError, BrokenPipeError):
        while True:
            yield str(log.recv())


def kill_in(phase, path, copy, rng, writers):
    """Kill writers soon after one has begun `phase`. Return each one's log."""
    with ExitStack() as stack:
        children, logs = [], []
        for _ in range(writers):
            read, write = multiprocessing.Pipe(False)
            mine = copy if not children else path
            children.append(
                stack.enter_context(Child(work, path, mine, rng.getrandbits(30), write))
            )
            write.close()
            logs.append(words_in(stack.enter_context(read)))
        # Until a spawned child has taken its end of the pipe, this process keeps the pipe open.
        heard, *others = ([next(log)] for log in logs)
        while heard[-1] != phase and len(heard) < 200:
            heard.append(next(logs[0], None) or pytest.fail(next(children[0])))
        time.sleep(10 ** rng.uniform(-4.5, -1.3))
        for child in children:
            assert child.is_running(), next(child)
            child.kill()
        return [[*first, *log] for first, log in zip([heard, *others], logs, strict=True)]


def read_all(path):
    folder.check_pages(path)
    with keystore.open(path, readonly=True) as db:
        db.verify()
        held = dict(db.items())
        for i, key in list(enumerate(held))[::97]:
            assert (db.peekitem(i)[0], db.index(key)) == (key, i)
        return db.table("steps")["last"], held, states_of(db)


def test_killed_writers_lose_no_acknowledged_commit_and_leave_no_partial_one(tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "PAGE_SIZE", 255)
    monkeypatch.setattr(schedule, "MIN_MOVE", 2048)
    monkeypatch.setattr(schedule, "MOVE_SPEED", 1)
    for name, value in {"MIN_OPERATIONS": 48, "STRIDE": 4, "STEP_PAGES": 0}.items():
        monkeypatch.setattr(sweep, name, value)
    path, copy = tmp_path / "db", tmp_path / "copy"
    with keystore.open(path) as db:
        db.table("steps", keys="str", values="json")["last"] = 0
    rng, model, done, killed_in = random.Random(KILLS), {}, 0, Counter()
    left_in = Counter()
    for kill in range(KILLS):
        with ExitStack() as stack:
            # With the store open elsewhere, LMDB has to recover its locks, and cannot reset them.
            # QEMU would keep the mutex of a killed writer locked.
            is_shared = rng.random() < 0.3 and "QEMU_CPU" not in os.environ
            bystander = is_shared and stack.enter_context(keystore.open(path))
            logs = kill_in(PHASES[kill % len(PHASES)], path, copy, rng, rng.choice([1, 1, 1, 2]))
            if bystander is not False:
                bystander.table("steps")["recovered"] = kill
            last, held, states = read_all(path)
        left_in.update(states)
        killed_in[next(word for word in reversed(logs[0]) if word in PHASES)] += 1

        acknowledged = [int(word) for log in logs for word in log if word.isdigit()]
        assert len(set(acknowledged)) == len(acknowledged)
        assert max(acknowledged, default=done) <= last <= done + len(acknowledged) + len(logs)
        copied = read_all(copy) if (copy / "data.mdb").exists() else None
        for step in range(done + 1, last + 1):
            apply(model, step)
            if copied and copied[0] == step:
                assert copied[1] == model
                copied = None
                shutil.rmtree(copy)
        assert held == model
        assert copied is None
        done = last
    assert done > 0
    print(f"\n{KILLS} kills, {done} commits, killed in {dict(killed_in)}, left in {dict(left_in)}")
    # Where a kill lands is up to the scheduler, so only a long run is sure to meet the rare states.
    assert left_in["writes waiting"] and left_in["gaps in the heap"]
    if KILLS >= 500:
        assert all(killed_in[phase] for phase in PHASES)
        assert left_in.keys() >= {
            *("mid-sweep", "truncated log", "reset log"),
            *("writes waiting in both epochs", "labelled pages"),
        }


def kill_at_points(job, prepare, check, points=20, renames=True):
    """Kill `job` at calls spread over its run, and after each call that renames or removes."""

    def count_calls():
        marks = []
        with at_call(0, None) as passed, pytest.MonkeyPatch.context() as patch:
            for owner, name in ((system, "replace"), (os, "rmdir")):
                real = getattr(owner, name)
                patch.setattr(
                    owner,
                    name,
                    lambda *a, real=real, **k: (marks.append(passed[0]), real(*a, **k))[1],
                )
            job()
        return passed[0], marks

    def die_at(number):
        with at_call(number, lambda: os.kill(os.getpid(), KILL)):
            job()

    prepare()
    calls, marks = in_child(count_calls)
    assert bool(marks) == renames
    for number in {*range(1, calls, calls // points), *marks, *(m + 1 for m in marks if m < calls)}:
        prepare()
        with pytest.raises(EOFError):
            in_child(die_at, number)
        check()


def test_a_store_killed_while_it_is_created_can_be_created_again(tmp_path):
    path = tmp_path / "db"

    def check():
        assert make(path, {b"a": b"1"}) == contents(path)

    kill_at_points(
        lambda: keystore.open(path).close(), lambda: shutil.rmtree(path, ignore_errors=True), check
    )


def test_a_killed_compaction_keeps_everything_and_the_next_one_tidies_up(tmp_path):
    path, original = tmp_path / "db", tmp_path / "original"
    content = make(original, entries(600))
    with keystore.open(original) as db:
        db.new_epoch()

    def prepare():
        shutil.rmtree(path, ignore_errors=True)
        shutil.copytree(original, path)

    def compact():
        with keystore.open(path, sync=False) as db:
            assert db.compact()

    def check():
        assert contents(path) == content
        compact()
        assert sorted(os.listdir(path)) == ["data.mdb", "lock.mdb"]

    kill_at_points(compact, prepare, check)


def test_a_killed_backup_is_whole_or_can_be_made_again(tmp_path):
    path, copy = tmp_path / "db", tmp_path / "copy"
    content = make(path, entries(600))

    def backup():
        with keystore.open(path) as db:
            db.backup(copy)

    def check():
        if not (copy / "data.mdb").exists():
            backup()
        assert contents(copy) == content

    kill_at_points(backup, lambda: shutil.rmtree(copy, ignore_errors=True), check)


def test_a_kill_among_the_sweeps_that_follow_a_large_write_keeps_that_write(tmp_path, small_limits):
    path, original, seen = tmp_path / "db", tmp_path / "original", Counter()
    before, added = make(original, entries(900)), entries(190, seed=1)
    scattered = {key + b"+": value for key, value in zip(before, added.values(), strict=False)}

    def prepare():
        shutil.rmtree(path, ignore_errors=True)
        shutil.copytree(original, path)

    def check():
        held = contents(path)
        assert held in (before, before | scattered)
        with keystore.open(path, sync=False) as db:
            seen.update({"lost" if held == before else "kept", *states_of(db)})
            for key, value in added.items():
                db[key] = value
            assert db == held | added

    def die_in_the_third_step():
        steps, step = itertools.count(), sweep.step
        sweep.step = lambda *a: os.kill(os.getpid(), KILL) if next(steps) == 2 else step(*a)
        make(path, scattered)

    kill_at_points(lambda: make(path, scattered), prepare, check, 12, renames=False)
    prepare()
    with pytest.raises(EOFError):
        in_child(die_in_the_third_step)
    check()
    assert seen["mid-sweep"] and seen["lost"] and seen["kept"]


def test_a_kill_around_the_upgrade_leaves_a_store_wholly_of_one_format(tmp_path):
    path, added, formats = tmp_path / "db", {b"k": b"replaced" * 100, b"new": b""}, set()

    def prepare():
        shutil.rmtree(path, ignore_errors=True)
        shutil.copytree(FORMAT_1, path)

    def write():
        with keystore.open(path, sync=False) as db:
            db.table("long keys").update(added)
            db.table("little").new_epoch()

    def check():
        with keystore.open(path, sync=False) as db:
            db.verify()
            (is_old,) = {"format 1" in states_of(db.table(name)) for name in TABLES}
            assert db.table("long keys") == TABLES["long keys"][1] | ({} if is_old else added)
            formats.add(is_old)

    kill_at_points(write, prepare, check, 12, renames=False)
    assert formats == {False, True}
