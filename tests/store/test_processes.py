"""One store among processes: fork, spawn, many writers and readers, and killed ones."""

import concurrent.futures
import gc
import multiprocessing
import operator
import os
import pickle
import signal
import threading
from contextlib import ExitStack
from pathlib import Path

import lmdb
import pytest

import keystore
from keystore._storage import system

from .processes import (
    PATIENCE,
    Child,
    churn,
    contents,
    entries,
    fcntl,
    files,
    in_child,
    in_thread,
    isolated,
    make,
    needs_description_locks,
    needs_linux,
    wait_until,
)

pytestmark = pytest.mark.filterwarnings("ignore:.*multi-threaded.*fork:DeprecationWarning")


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_pool_workers_read_and_write_a_pickled_store_and_table(tmp_path, method):
    content = make(tmp_path, entries(50))
    with keystore.open(tmp_path, sync=False) as db:
        table = db.table("squares", keys="str", values="json")
        with multiprocessing.get_context(method).Pool(2) as pool:
            read = pool.starmap_async(operator.getitem, [(db, key) for key in content])
            assert read.get(PATIENCE) == list(content.values())
            jobs = [(table, str(n), n * n) for n in range(20)]
            pool.starmap_async(operator.setitem, jobs).get(PATIENCE)
        assert dict(table) == {str(n): n * n for n in range(20)}


def test_a_pickle_of_an_earlier_release_opens_its_table(tmp_path):
    with keystore.open(tmp_path, sync=False) as db:
        db.table("t")[b"a"] = b"1"
        twin = keystore.Table.__new__(keystore.Table)
        twin.__setstate__((db.path, False, False, "t"))
        assert twin[b"a"] == b"1"


def test_a_pickled_read_only_store_stays_so(tmp_path):
    make(tmp_path, {})
    with keystore.open(tmp_path, readonly=True) as db:
        twin = pickle.loads(pickle.dumps(db))
    with twin, pytest.raises(keystore.Error, match="read-only"):
        twin.clear()


@pytest.mark.parametrize("deed", ["read", "write", "close", "reopen", "compact", "end", "collect"])
def test_a_child_never_disturbs_its_parents_snapshot(tmp_path, deed):
    content = make(tmp_path, entries(2000))
    with keystore.open(tmp_path, sync=False) as db:
        held = [db.transaction(), iter(db.items())]
        first = next(held[1])
        db[b"a read has ended"] = db.get(b"just now", b"")
        deeds = {
            "read": lambda: len(list(db)),
            "write": lambda: churn(db, content),
            "close": db.close,
            "reopen": lambda: keystore.open(tmp_path).close(),
            "compact": db.compact,
            "end": lambda: held[0].rollback(),
            "collect": lambda: (held.clear(), gc.collect()),
        }
        in_child(deeds[deed])
        churn(db, content)
        assert dict(held[0].items()) == content
        assert [first, *held[1]] == sorted(content.items())


@isolated
def test_a_child_leaves_the_thread_local_snapshots_of_other_threads_alone(tmp_path):
    content = make(tmp_path, entries(2000))
    db, local = keystore.open(tmp_path, sync=False), threading.local()
    with concurrent.futures.ThreadPoolExecutor(1) as other:
        other.submit(lambda: setattr(local, "txn", db.transaction())).result()
        assert in_child(len, db) == 2000
        churn(db, content)
        assert other.submit(lambda: dict(local.txn.items())).result() == content


def test_a_child_cannot_use_its_parents_transactions_or_release_its_lock(tmp_path):
    make(tmp_path, entries(100))
    with keystore.open(tmp_path, sync=False) as db:
        txn, keys = db.transaction(write=True), iter(db)
        txn.update({b"order": b"parent"})

        def meddle():
            for use in (txn.commit, keys.__next__, lambda: txn[b"order"]):
                with pytest.raises(keystore.Error, match="fork"):
                    use()
            txn.rollback()
            yield db.get(b"order")
            with db.transaction(write=True) as own:
                own[b"order"] += b", child"
            yield

        with Child(meddle) as child:
            assert next(child) is None
            resumed = in_thread(next, child)
            txn.commit()
            resumed.result()
        assert db[b"order"] == b"parent, child"


@isolated
def test_fork_is_safe_while_other_threads_read_and_write(tmp_path):
    content = make(tmp_path, entries(500))
    db, stop = keystore.open(tmp_path, sync=False), threading.Event()
    snapshot, counts = db.transaction(), db.table("counts", values="json")

    def count(name):
        with counts.transaction(write=True) as txn:
            txn[name] = txn.get(name, 0) + 1

    def repeat(job):
        while not stop.is_set():
            job()

    def visit():
        assert set(db) == set(content)
        count(b"children")
        db.close()

    jobs = [lambda: churn(db, content, 1), lambda: list(db), db.verify]
    futures = [in_thread(repeat, job) for job in jobs]
    for _ in range(20):
        in_child(visit)
    stop.set()
    for future in futures:
        future.result()
    assert counts[b"children"] == 20
    assert dict(snapshot.items()) == content


def test_a_child_keeps_its_snapshot_when_the_parent_closes_and_compacts(tmp_path):
    content = make(tmp_path, entries(2000))
    db = keystore.open(tmp_path)

    def hold():
        with db.transaction() as txn:
            yield
            yield dict(txn.items())

    with Child(hold) as child:
        next(child)
        db.close()
        with keystore.open(tmp_path, sync=False) as again:
            churn(again, content)
            assert not again.compact()
        assert next(child) == content


def test_writer_processes_that_race_to_create_a_store_lose_no_update(tmp_path):
    def write(number):
        for i in range(20):
            with keystore.open(tmp_path / "db", sync=False) as db:
                with db.transaction(write=True) as txn:
                    txn[b"count"] = txn.get(b"count", b"") + b"."
                    txn.update(entries(20, seed=100 * number + i))
                if i % 7 == number:
                    db.compact()

    with ExitStack() as stack:
        for child in [stack.enter_context(Child(write, number)) for number in range(4)]:
            next(child)
    expected = {b"count": b"." * 80}
    for seed in [100 * number + i for number in range(4) for i in range(20)]:
        expected |= entries(20, seed)
    assert contents(tmp_path / "db") == expected


@isolated
def test_a_killed_writer_frees_the_lock_though_its_child_lives_on(tmp_path):
    db = keystore.open(tmp_path)
    read, write = os.pipe()

    def hold():
        with db.transaction(write=True) as txn:
            txn.update({b"lost": b""})
            Child(lambda: (os.close(write), os.read(read, 1)))
            yield

    with Child(hold) as child:
        next(child)
        waiting = in_thread(db.update, {b"kept": b""})
    waiting.result()
    assert list(db) == [b"kept"]


@needs_linux
@isolated
def test_a_process_killed_as_it_resets_lmdbs_lock_file_misleads_no_other(tmp_path):
    content = make(tmp_path, {b"a": b"1"})

    def open_half_way():
        """Stop where LMDB has cleared the number of the last commit, and not yet read it."""

        def reset(*args, **flags):
            lock = os.open(tmp_path / "lock.mdb", os.O_RDWR)
            fcntl.lockf(lock, fcntl.LOCK_EX, 1)
            system.write_at(lock, bytes(8), 48)
            os.kill(os.getpid(), signal.SIGSTOP)

        lmdb.open = reset
        keystore.open(tmp_path)

    def is_waiting():
        inode = f":{(tmp_path / 'lock.mdb').stat().st_ino} "
        locks = Path("/proc/locks").read_text().splitlines()
        return any("->" in line and inode in line for line in locks)

    for key in (b"b", b"c"):  # once for each of LMDB's two meta pages
        with Child(open_half_way) as child:
            os.waitpid(child.pid, os.WUNTRACED)
            opening = in_thread(make, tmp_path, {key: b""})
            wait_until(is_waiting)
        content |= opening.result()
        assert contents(tmp_path) == content


def hold_readers(path, count):
    with keystore.open(path, readonly=True) as db:
        held = [db.transaction() for _ in range(count)]
        yield
        yield [txn[b"key"] for txn in held]


def test_two_thousand_readers_hold_their_snapshots(tmp_path):
    with keystore.open(tmp_path, sync=False) as db, ExitStack() as stack:
        children = []
        for number in range(5):
            db[b"key"] = b"%d" % number
            children.append(stack.enter_context(Child(hold_readers, tmp_path, 400)))
            next(children[-1])
        churn(db, [b"key"])
        assert [next(child) for child in children] == [[b"%d" % n] * 400 for n in range(5)]


def test_a_killed_reader_does_not_keep_pages_from_reuse(tmp_path):
    make(tmp_path, {b"key": b"1"})
    with keystore.open(tmp_path, sync=False) as db:
        with Child(hold_readers, tmp_path, 1) as child:
            next(child)

        def stops_growing():
            size = db.stats().file_bytes
            churn(db, [b"key"], 20)
            return db.stats().file_bytes == size

        wait_until(stops_growing)


def make_read_only(folder):
    for path in folder.iterdir():
        path.chmod(0o444)
    folder.chmod(0o555)


def drop_privileges():
    if os.geteuid() == 0:
        os.seteuid(65534)


@pytest.mark.parametrize("lock_file", [True, False])
def test_a_store_in_a_read_only_folder_is_read_and_left_untouched(public_folder, lock_file):
    content = make(public_folder, entries(500))
    if not lock_file:
        (public_folder / "lock.mdb").unlink()
    make_read_only(public_folder)
    before = files(public_folder)

    def read():
        drop_privileges()
        with pytest.raises(keystore.Error, match="readonly=True"):
            keystore.open(public_folder)
        with pytest.raises(keystore.Error, match="ermission"):
            keystore.open(public_folder / "new")
        with keystore.open(public_folder, readonly=True) as db:
            with pytest.raises(keystore.Error, match="ermission"):
                db.backup(public_folder / "new")
            assert in_child(lambda: dict(db.items())) == content
        return contents(public_folder)

    assert in_child(read) == content
    assert files(public_folder) == before


@needs_description_locks
def test_a_reader_without_permission_to_write_keeps_its_snapshot_and_delays_nobody(public_folder):
    content = make(public_folder, entries(2000))

    def read():
        drop_privileges()
        with keystore.open(public_folder, readonly=True) as db:
            with db.transaction() as txn:
                assert min(content) in db  # the end of this read must not end the other's hold
                yield
                yield dict(txn.items())
            yield set(db.values())

    with keystore.open(public_folder, sync=False) as db:
        make_read_only(public_folder)
        with Child(read) as child:
            next(child)
            in_thread(churn, db, content).result(PATIENCE)
            assert next(child) == content
            assert next(child) == {b"turn 5"}
