"""One store within one process: handles, threads, iterators, and use after close."""

import gc
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import keystore
from keystore._storage import folder

from .processes import (
    PATIENCE,
    churn,
    contents,
    entries,
    in_child,
    in_thread,
    isolated,
    make,
    wait_until,
)


def test_a_path_opened_twice_is_one_store_whatever_its_spelling(tmp_path):
    first = keystore.open(tmp_path / "db")
    (tmp_path / "link").symlink_to(tmp_path / "db")
    with keystore.open(tmp_path / "link") as second:
        first[b"a"] = b"1"
        with second.transaction() as txn:
            first.close()
            second[b"b"] = b"2"
            assert dict(txn) == {b"a": b"1"}
    assert contents(tmp_path / "db") == {b"a": b"1", b"b": b"2"}


def test_a_read_only_handle_stays_so_beside_a_writing_one(tmp_path):
    make(tmp_path, {})
    with keystore.open(tmp_path, readonly=True) as reader, keystore.open(tmp_path) as db:
        db[b"a"] = b"1"
        with pytest.raises(keystore.Error, match="read-only"):
            reader[b"a"] = b"2"
        assert reader[b"a"] == b"1"


def test_a_store_that_is_deleted_while_open_does_not_touch_its_successor(tmp_path):
    path = tmp_path / "db"
    with keystore.open(path, sync=False) as old:
        shutil.rmtree(path)
        content = make(path, entries(20_000))
        for write in (lambda: old.update(entries(3000, seed=1)), old.compact):
            with pytest.raises(keystore.Error, match="moved or deleted"):
                write()
    assert contents(path) == content


@isolated
def test_opening_a_folder_whose_data_file_was_deleted_in_use_raises(tmp_path):
    folder._PATIENCE = 0.05
    with keystore.open(tmp_path):
        (tmp_path / "data.mdb").unlink()
        with pytest.raises(keystore.Error, match="still has it open"):
            keystore.open(tmp_path)


@isolated
def test_threads_that_open_and_close_at_once_share_the_store(tmp_path):
    def visit(number):
        for i in range(25):
            with keystore.open(tmp_path / "db", sync=False) as db:
                db[b"%d.%d" % (number, i)] = b""

    for future in [in_thread(visit, number) for number in range(4)]:
        future.result()
    assert len(contents(tmp_path / "db")) == 100


@isolated
def test_threads_write_in_turn_and_read_whole_commits_through_epochs_and_compactions(tmp_path):
    sys.setswitchinterval(1e-5)
    db = keystore.open(tmp_path, values="json", sync=False)
    accounts = list(entries(200))
    db.update(dict.fromkeys(accounts, 10))

    def transfer(number):
        for i in range(50):
            with db.transaction(write=True) as txn:
                txn[accounts[number]] -= 1
                txn[accounts[-1 - i]] += 1

    def audit():
        while not all(future.done() for future in writers):
            assert sum(db.values()) == sum(db.get_many(accounts)) == 2000

    def upkeep():
        for _ in range(3):
            db.new_epoch()
            db.compact()

    writers = [in_thread(transfer, number) for number in range(3)]
    for future in [*writers, in_thread(audit), in_thread(audit), in_thread(upkeep)]:
        future.result()
    assert db.get_many(accounts) == [-40] * 3 + [10] * 147 + [13] * 50
    db.verify()


@isolated
def test_threads_share_a_read_transaction(tmp_path):
    content = make(tmp_path, entries(2000))
    with keystore.open(tmp_path) as db, db.transaction() as txn:

        def read():
            return dict(txn.items()), {key: txn[key] for key in content}

        for future in [in_thread(read) for _ in range(4)]:
            assert future.result() == (content, content)


@isolated
def test_a_thread_that_writes_without_pause_lets_a_waiting_one_go_next(tmp_path):
    db = keystore.open(tmp_path, sync=False)
    with db.transaction(write=True):
        waiting = in_thread(db.setdefault, b"first", b"waiter")
        wait_until(lambda: db._handle.waiting_writers() == 2)
    assert db.setdefault(b"first", b"holder") == waiting.result() == b"waiter"


@isolated
def test_a_second_write_in_one_thread_raises_and_spares_the_first(tmp_path):
    db, twin = keystore.open(tmp_path), keystore.open(tmp_path)
    with db.transaction(write=True) as txn:
        txn[b"a"] = b"1"
        for write in (
            lambda: db.update({b"b": b"2"}),
            lambda: twin.setdefault(b"b", b"2"),
            lambda: db.transaction(write=True),
            lambda: db.table("new"),
            db.compact,
            db.new_epoch,
        ):
            with pytest.raises(keystore.Error, match="already has a write transaction"):
                write()
        assert b"a" not in db
    assert contents(tmp_path) == {b"a": b"1"}


@isolated
def test_a_write_transaction_refuses_other_threads(tmp_path):
    with keystore.open(tmp_path) as db, db.transaction(write=True) as txn:
        txn[b"a"] = b"1"
        for use in (txn.clear, txn.__enter__, lambda: txn[b"a"]):
            with pytest.raises(keystore.Error, match="belongs to the thread"):
                in_thread(use).result()
    assert contents(tmp_path) == {b"a": b"1"}


@pytest.mark.parametrize("fails", [False, True])
@isolated
def test_a_write_transaction_can_end_on_another_thread(tmp_path, fails):
    db = keystore.open(tmp_path)

    def request():
        with db.transaction(write=True) as txn:
            txn[b"request"] = b""
            yield

    steps = request()
    with ThreadPoolExecutor(1) as first:
        first.submit(next, steps).result()
        in_thread(steps.close if fails else lambda: next(steps, None)).result()
        write_elsewhere(tmp_path)
        db[b"here"] = b""
    assert list(db) == [b"elsewhere", b"here"] + [b"request"] * (not fails)


def write_elsewhere(path):
    in_child(make, path, {b"elsewhere": b""})


@isolated
def test_a_write_transaction_ends_with_its_thread(tmp_path):
    db = keystore.open(tmp_path)

    def leave_open():
        txn = db.transaction(write=True)
        txn.update({b"lost": b""})
        return txn

    txn = in_thread(leave_open).result()
    write_elsewhere(tmp_path)
    db[b"here"] = b""
    with pytest.raises(keystore.Error, match="thread"):
        txn.commit()
    assert list(db) == [b"elsewhere", b"here"]


@isolated
def test_a_write_transaction_dropped_by_another_thread_is_no_deadlock(tmp_path):
    db = keystore.open(tmp_path)
    with ThreadPoolExecutor(1) as owner:
        held = []
        owner.submit(lambda: held.append(db.transaction(write=True))).result()
        held.clear()
        db[b"main"] = b""
        owner.submit(db.update, {b"owner": b""}).result()
        write_elsewhere(tmp_path)
    assert list(db) == [b"elsewhere", b"main", b"owner"]


@isolated
def test_a_dropped_write_transaction_rolls_back(tmp_path):
    with keystore.open(tmp_path) as db:
        db.transaction(write=True).update({b"lost": b""})
        write_elsewhere(tmp_path)
        assert list(db) == [b"elsewhere"]


@isolated
def test_the_collector_may_end_transactions_and_close_stores_at_any_point(tmp_path):
    content = make(tmp_path, entries(300))
    gc.collect()
    gc.freeze()
    for threshold in range(1, 40):
        gc.set_threshold(threshold, 1, 1)
        cycle = [keystore.open(tmp_path)]
        cycle += [cycle, cycle[0].transaction()]
        items = iter(cycle[-1].items())
        del cycle
        try:
            assert dict(items) == content
        except keystore.Error as error:
            assert "ended" in str(error) or "closed" in str(error)
    del items
    gc.collect()
    with keystore.open(tmp_path) as db:
        assert db.compact()


def test_dropped_iterators_give_back_their_slots_and_their_pages(tmp_path):
    content = make(tmp_path, entries(500))
    with keystore.open(tmp_path, sync=False) as db:
        for _ in range(3000):
            assert next(iter(db)) == min(content)
        assert db.compact()


def test_an_iterator_of_a_store_reads_the_snapshot_that_it_began_on(tmp_path):
    content = make(tmp_path, entries(3000))
    with keystore.open(tmp_path, sync=False) as db:
        items = iter(db.items())
        first = next(items)
        churn(db, content)
        db.new_epoch()
        db.compact()
        db.clear()
        assert [first, *items] == sorted(content.items())


def test_an_iterator_of_a_write_transaction_sees_the_writes_ahead_of_it(tmp_path):
    make(tmp_path, dict.fromkeys([b"b", b"d", b"f"], b""))
    with keystore.open(tmp_path) as db, db.transaction(write=True) as txn:
        keys = iter(txn)
        assert next(keys) == b"b"
        txn[b"a"] = txn[b"c"] = b""
        del txn[b"d"]
        assert list(keys) == [b"c", b"f"]


def test_every_use_after_close_raises(tmp_path):
    make(tmp_path / "db", entries(100))
    db = keystore.open(tmp_path / "db")
    table, view, keys = db.table("other"), db.range(), iter(db)
    reader, writer = db.transaction(), db.transaction(write=True)
    writer[b"lost"] = b""
    next(keys)
    db.close()
    db.close()
    for use in (
        *(lambda m=m: m.get(b"a") for m in (db, table, reader, writer)),
        *(lambda m=m: m.update({b"a": b""}) for m in (db, table, writer)),
        *(db.transaction, db.stats, db.verify, db.compact, db.new_epoch, db.tables, db.__reduce__),
        *(view.count, keys.__next__, writer.commit, lambda: db.backup(tmp_path / "copy")),
    ):
        with pytest.raises(keystore.Error, match="closed"):
            use()
    assert b"lost" not in contents(tmp_path / "db")


def test_closing_or_dropping_a_store_closes_its_files(tmp_path):
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    keystore.open(tmp_path)[b"a"] = b""
    with keystore.open(tmp_path) as db:
        db.compact()
    assert len(os.listdir("/dev/fd")) == before


@isolated
def test_close_lets_another_threads_write_finish_and_stops_its_readers(tmp_path):
    content = make(tmp_path, entries(500))
    db = keystore.open(tmp_path, sync=False)
    committed, read = [], threading.Event()

    def write_for_ever():
        while True:
            db[b"count"] = b"%d" % len(committed)
            committed.append(True)

    def read_for_ever():
        while True:
            assert dict(db.range(b"order").items()) == content
            read.set()

    futures = [in_thread(job) for job in (write_for_ever, read_for_ever, read_for_ever)]
    wait_until(lambda: committed and read.is_set())
    db.close()
    for future in futures:
        with pytest.raises(keystore.Error, match="closed"):
            future.result()
    assert contents(tmp_path)[b"count"] == b"%d" % (len(committed) - 1)


DAEMONS = """
import sys, threading, keystore
db, spare = keystore.open(sys.argv[1], sync=False), keystore.open(sys.argv[1])
keys, ready = iter(spare), threading.Semaphore(0)
def repeat(job, *args):
    while True:
        job(*args)
        ready.release()
for job in [(db.update, {b"a": b"1"}), (db.get, b"a"), (db.get, b"b")]:
    threading.Thread(target=repeat, args=job, daemon=True).start()
for _ in range(100):
    ready.acquire()
"""


def test_the_interpreter_exits_quietly_while_daemon_threads_use_a_store(tmp_path):
    make(tmp_path, {b"a": b"1"})
    for _ in range(3):
        command = [sys.executable, "-c", DAEMONS, tmp_path]
        result = subprocess.run(command, capture_output=True, timeout=PATIENCE)
        assert (result.returncode, result.stderr) == (0, b"")
    assert contents(tmp_path) == {b"a": b"1"}


def test_a_writers_iterator_keeps_its_place_after_another_thread_is_refused(db):
    with db.transaction(write=True) as txn:
        txn.update({b"a": b"", b"b": b"", b"c": b""})
        keys = iter(txn)
        assert next(keys) == b"a"
        with ThreadPoolExecutor() as pool, pytest.raises(keystore.Error, match="belongs to"):
            pool.submit(next, keys).result()
        assert list(keys) == [b"b", b"c"]
