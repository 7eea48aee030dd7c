"""A child gets a working store on its parent's file, however and whenever it was forked."""

import ctypes
import errno
import os
import random
import signal
import subprocess
import sys
import threading
import traceback
from contextlib import ExitStack, suppress

import pytest

import keystore
from keystore._storage import folder, system

from ..store.processes import (
    IS_ROOT,
    PATIENCE,
    Child,
    at_call,
    churn,
    contents,
    entries,
    in_child,
    in_thread,
    isolated,
    make,
    needs_description_locks,
    needs_linux,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")

NOBODY = 65534
needs_root = pytest.mark.skipif(not IS_ROOT, reason="changes its user")


@pytest.fixture(params=["Python", "C"])
def any_fork(request, monkeypatch):
    """Makes `Child` fork as Python does, or as a server in C does, without Python's hooks."""
    if request.param == "C":
        monkeypatch.setattr(os, "fork", ctypes.PyDLL(None).fork)
    return request.param


def add_one(db):
    with db.transaction(write=True) as txn:
        txn[b"n"] = txn.get(b"n", b"") + b"."


def test_children_and_their_parent_write_in_turn(tmp_path, any_fork):
    def work():
        for _ in range(100):
            add_one(db)

    with keystore.open(tmp_path, sync=False) as db, ExitStack() as stack:
        add_one(db)
        children = [stack.enter_context(Child(work)) for _ in range(3)]
        work()
        for child in children:
            next(child)
        assert in_child(in_child, add_one, db) is None  # a grandchild, whose parent has been idle
        assert len(db[b"n"]) == 402


def test_a_childs_finished_transactions_hold_nothing(tmp_path, any_fork):
    def visit():
        db[b"key"] = db[b"key"] + b"".join(db.values())
        yield

    make(tmp_path, {b"key": b""})
    with keystore.open(tmp_path, sync=False) as db, Child(visit) as child:
        next(child)
        db.transaction(write=True, timeout=0).rollback()
        churn(db, [b"key"], 500)
        assert db.stats().file_bytes < 300_000


def test_a_child_neither_uses_nor_ends_its_parents_transactions(tmp_path, any_fork):
    def meddle():
        for use in (keys.__next__, lambda: reader[min(content)], writer.commit):
            with pytest.raises(keystore.Error, match="fork"):
                use()
        reader.rollback()
        writer.rollback()
        with pytest.raises(TimeoutError):
            db.transaction(write=True, timeout=0.01)
        db.close()

    content = make(tmp_path, entries(2000))
    with keystore.open(tmp_path, sync=False) as db:
        reader, keys, writer = db.transaction(), iter(db), db.transaction(write=True)
        next(keys)
        in_child(meddle)
        writer.commit()
        churn(db, content)
        assert dict(reader.items()) == content


def test_an_idle_child_keeps_no_lock_of_its_killed_parent(tmp_path, any_fork):
    def hold():
        with keystore.open(tmp_path).transaction(write=True):
            yield Child(signal.pause).pid

    with Child(hold) as parent:
        idle = next(parent)
    try:
        with keystore.open(tmp_path) as db:
            db.transaction(write=True, timeout=10).rollback()
    finally:
        os.kill(idle, signal.SIGKILL)


def publish(path):
    make(path.with_name("next"), {b"version": b"new"})
    os.replace(path.with_name("next") / "data.mdb", path / "data.mdb")


@needs_linux
@pytest.mark.parametrize("readonly", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        publish,
        lambda path: path.rename(path.with_name("moved")),
        lambda path: os.remove(path / "data.mdb"),
    ],
)
def test_a_child_reads_its_parents_file_wherever_that_is(tmp_path, any_fork, change, readonly):
    def visit():
        with pytest.raises(keystore.Error, match=r"read-only|replaced|deleted"):
            db[b"version"] = b"child"
        return dict(db), dict(table)

    path = tmp_path / "live"
    with keystore.open(path) as db:
        db[b"version"] = db.table("named")[b"version"] = b"old"
    with keystore.open(path, readonly=readonly) as db:
        table = db.table("named")
        change(path)
        assert in_child(visit) == ({b"version": b"old"},) * 2


def test_an_idle_child_allows_a_compaction_and_follows_it(tmp_path, any_fork):
    def visit():
        yield
        add_one(db)
        yield db[b"n"]

    with keystore.open(tmp_path, sync=False) as db, Child(visit) as child:
        next(child)
        assert db.compact() or any_fork == "C"  # which still has LMDB's lock file open
        add_one(db)
        assert next(child) == b".." == db[b"n"]
        assert not db.compact()


@needs_root
@needs_description_locks
@pytest.mark.parametrize("when", ["before the fork", "after the fork"])
def test_a_child_that_is_another_user_reads_a_private_store_safely(tmp_path, any_fork, when):
    def read():
        os.seteuid(NOBODY)
        with db.transaction() as txn:
            with pytest.raises(keystore.Error, match="ermission"):
                db[b"key"] = b""
            yield
            yield dict(txn.items())
        yield set(db.values())

    content = make(tmp_path, entries(2000))
    tmp_path.chmod(0o700)
    (tmp_path / "data.mdb").chmod(0o600)
    with keystore.open(tmp_path, sync=False) as db:
        os.seteuid(NOBODY if when == "before the fork" else 0)
        try:
            child = Child(read)
        finally:
            os.seteuid(0)
        with child:
            next(child)
            churn(db, content)
            assert next(child) == content
            assert next(child) == {b"turn 5"}


@needs_root
def test_a_child_that_is_another_user_writes_where_it_may(public_folder, any_fork):
    def write():
        os.setuid(NOBODY)
        add_one(db)

    with keystore.open(public_folder) as db:
        for path in public_folder.iterdir():
            os.chown(path, NOBODY, NOBODY)
        in_child(write)
        assert db[b"n"] == b"."


def test_a_daemon_that_closes_all_descriptors_opens_the_store_again(tmp_path):
    program = """
import os, sys, keystore
db = keystore.open(sys.argv[1])
if os.fork() == 0:
    os.closerange(3, 100)
    others = [open(os.devnull) for _ in range(10)]
    db[b"key"] = b""
    db.close()
    print(len({os.fstat(other.fileno()).st_ino for other in others}))
else:
    os.wait()
"""
    command = [sys.executable, "-c", program, tmp_path]
    assert subprocess.check_output(command, timeout=PATIENCE) == b"1\n"
    assert contents(tmp_path) == {b"key": b""}


@isolated
def test_a_fork_during_another_threads_commit_neither_waits_nor_hangs(tmp_path, any_fork):
    db, stop, value = keystore.open(tmp_path), threading.Event(), bytes(2 << 20)

    def write():
        while not stop.is_set():
            db[b"large"] = value

    # Forked from C, a child may find the GIL promised to a thread that it does not have.
    sys.setswitchinterval(10)
    writing = in_thread(write)
    for _ in range(15):
        in_child(add_one, db)
    stop.set()
    writing.result()
    assert contents(tmp_path) == {b"large": value, b"n": b"." * 15}
    folder.check_pages(tmp_path)


@isolated
def test_a_signal_handler_may_fork_at_any_point_of_a_write(tmp_path, any_fork):
    """The child returns from the handler, and must not finish its parent's transaction."""
    content = make(tmp_path, entries(100))
    db, parent, children = keystore.open(tmp_path, sync=False), os.getpid(), []

    def attempt(number):
        try:
            with (
                at_call(number, lambda: children.append(os.fork())) as passed,
                suppress(keystore.Error if number else ()),
                db.transaction(write=True) as txn,
            ):
                txn[b"by %d" % number] = b"%d" % (os.getpid() == parent)
                txn[b"n"] = txn.get(b"n", b"") + b"."
            if os.getpid() != parent:
                signal.alarm(PATIENCE)
                db[b"child %d" % number] = b""
                os._exit(0)
        finally:
            if os.getpid() != parent:
                os._exit(1)
        return passed[0]

    points = attempt(0)
    for number in range(1, points + 1):
        attempt(number)
        assert os.waitpid(children.pop(), 0)[1] == 0
        assert b"by %d" % number in db
        assert b"child %d" % number in db
    assert contents(tmp_path).items() >= content.items()
    folder.check_pages(tmp_path)


@isolated
def test_a_child_forked_as_the_disks_room_is_asked_for_is_told_so(tmp_path):
    def fork_and_fail(_):
        if not (pid := os.fork()):
            raise OSError(errno.EBADF, "its descriptors are closed")
        assert os.waitpid(pid, 0)[1] == 0
        return 1 << 40

    make(tmp_path, entries(100))
    db, system.free_space = keystore.open(tmp_path, sync=False), fork_and_fail
    parent, is_told = os.getpid(), False
    try:
        db.clear()
    except keystore.Error as error:
        is_told = "fork" in str(error)
    finally:
        if os.getpid() != parent:
            os._exit(not is_told)
    assert contents(tmp_path) == {}


@isolated
def test_a_child_forked_by_a_real_signal_amid_commits_and_waits_leaves_them_alone(
    tmp_path, any_fork
):
    db, parent, children = keystore.open(tmp_path, sync=False), os.getpid(), []
    table, content, rng = db.table("busy"), entries(2000, size=3000), random.Random(0)

    def fork(*_):
        if pid := os.fork():
            children.append(pid)
            signal.setitimer(signal.ITIMER_REAL, rng.uniform(0.001, 0.02) * (len(children) < 40))

    signal.signal(signal.SIGALRM, fork)
    signal.setitimer(signal.ITIMER_REAL, 0.01)
    status = 1
    try:
        while len(children) < 40 and os.getpid() == parent:
            try:
                table.update(content)
                table.clear()
            except keystore.Error as error:
                assert os.getpid() != parent and "fork" in str(error)
        db[b"%d" % os.getpid()] = b""
        status = 0
    except BaseException:
        traceback.print_exc()
        raise
    finally:
        if os.getpid() != parent:
            os._exit(status)
    assert {os.waitpid(pid, 0)[1] for pid in children} == {0}
    assert len(contents(tmp_path)) == 41
    folder.check_pages(tmp_path)


def test_a_second_interpreter_is_told_that_it_is_not_supported():
    pytest.importorskip("_xxsubinterpreters")
    program = """
import _xxsubinterpreters as interpreters, keystore
other = interpreters.create(isolated=False)
try:
    interpreters.run_string(other, "import keystore")
except Exception as error:
    print(error)
interpreters.destroy(other)
"""
    said = subprocess.check_output([sys.executable, "-c", program], timeout=PATIENCE, text=True)
    assert "does not support sub-interpreters" in said
