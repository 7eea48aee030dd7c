"""Ctrl-C at every point: the transaction is whole or absent, and no lock stays held."""

import _thread
import itertools
import os
import shutil
import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest

import keystore
from keystore._storage import folder as _folder
from keystore._storage import system

from .processes import (
    Child,
    at_call,
    contents,
    entries,
    in_thread,
    isolated,
    make,
    press_ctrl_c,
    wait_until,
)

BEFORE = entries(100)
BATCH = entries(5, seed=1) | {b"large": b"x" * 5000}
WITHOUT_PAGES = {key: value for key, value in BEFORE.items() if not key.startswith(b"page")}


def interrupt():
    raise KeyboardInterrupt


def transaction(db):
    with db.transaction(write=True) as txn:
        txn.update(BATCH)
        txn.range(prefix=b"page").delete()
        txn[b"last"] = b""


def read(db):
    assert db[min(BEFORE)] == db.first()[1]
    assert len(db) == len(list(db))


def reopen(db):
    with keystore.open(db._handle.path + ".other", sync=False) as other:
        other.table("new")


JOBS = {
    "set": (lambda db: db.__setitem__(b"a", b"1"), BEFORE | {b"a": b"1"}),
    "transaction": (transaction, WITHOUT_PAGES | {b"large": BATCH[b"large"], b"last": b""}),
    "read": (read, BEFORE),
    "new_epoch": (lambda db: db.new_epoch(), BEFORE),
    "compact": (lambda db: db.compact(), BEFORE),
    "backup": (lambda db: db.backup(db._handle.path + ".other"), BEFORE),
    "open": (reopen, BEFORE),
}
JOBS["transaction"][1].update({k: v for k, v in BATCH.items() if not k.startswith(b"page")})


def is_free(path, shared=False):
    with _folder.Opened(path) as fd:
        return system.try_lock(fd, shared)


def is_unlocked(folder):
    """Whether other processes could open the store and write to it."""
    data = folder / "data.mdb"
    return not data.exists() or (is_free(folder, shared=True) and is_free(data))


@pytest.mark.parametrize("name", JOBS)
@isolated
def test_an_interrupt_at_any_point_leaves_the_store_whole_and_unlocked(tmp_path, name):
    job, after = JOBS[name]
    path, other, original = tmp_path / "db", tmp_path / "db.other", tmp_path / "original"
    make(original, BEFORE)
    sys.unraisablehook = lambda lost: None  # Python drops an interrupt that comes in `__del__`

    def attempt(number):
        for folder in (path, other):
            shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(original, path)
        with keystore.open(path, sync=False) as db:
            error = None
            try:
                with at_call(number, interrupt) as passed:
                    job(db)
            except KeyboardInterrupt as caught:
                error = caught  # a prompt keeps the traceback too, and with it every local variable
            assert is_unlocked(path), number
            assert is_unlocked(other), number
            assert dict(db.items()) in ((BEFORE, after) if error else (after,)), number
            db[b"here"] = b""
            in_thread(db.verify).result()
            if name == "open" or (other / "data.mdb").exists():
                make(other, {b"there": b""})
            del error
        return passed[0]

    attempt(0)
    points = attempt(0)
    stride = int(os.environ.get("KEYSTORE_INTERRUPT_STRIDE", 1 + points // 120))
    for number in {*range(1, points, stride), *range(1, 30), *range(points - 30, points + 1)}:
        attempt(number)


@pytest.mark.parametrize("holder", ["process", "thread"])
@isolated
def test_ctrl_c_ends_the_wait_for_another_writer(tmp_path, holder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    db = keystore.open(tmp_path)
    writers = db._handle.waiting_writers

    def hold():
        with db.transaction(write=True) as txn:
            txn[b"holder"] = b""
            yield
        yield

    def press(waiting):
        wait_until(lambda: writers() == waiting)
        time.sleep(0.05)
        press_ctrl_c()

    with Child(hold) if holder == "process" else nullcontext(hold()) as steps:
        with ThreadPoolExecutor(1) as thread:
            thread.submit(next, steps).result()
            in_thread(press, writers() + 1)
            with pytest.raises(KeyboardInterrupt):
                db[b"lost"] = b""
            thread.submit(next, steps).result()
        db[b"after"] = b""
    assert list(contents(tmp_path)) == [b"after", b"holder"]


@pytest.mark.parametrize("write", [False, True])
@pytest.mark.parametrize(("count", "size"), [(5000, 8), (15, 5000)])
@isolated
def test_ctrl_c_stops_a_scan_that_compiled_code_consumes(tmp_path, write, count, size):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    content = make(tmp_path, entries(count, size=size))
    with keystore.open(tmp_path) as db, db.transaction(write=write) as txn:
        items, taken = iter(txn.items()), []
        press = filter(None, map(_thread.interrupt_main, [signal.SIGINT]))
        with pytest.raises(KeyboardInterrupt):
            taken.extend(itertools.chain(press, items))
        assert len(taken) < count // 4
        assert [*taken, *items] == sorted(content.items())
