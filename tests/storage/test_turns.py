"""Writers take turns, and a timeout or Ctrl-C ends a wait whoever holds the lock."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest

import keystore

from ..store.processes import (
    PATIENCE,
    Child,
    contents,
    in_child,
    isolated,
    make,
    needs_description_locks,
    needs_linux,
    press_ctrl_c,
    wait_until,
)
from .support import plain_lmdb


def hold_in_keystore(path):
    with keystore.open(path).transaction(write=True):
        yield
    yield


def hold_in_lmdb(path):
    with plain_lmdb(path) as env, env.begin(write=True) as txn:
        txn.put(b"\x00keystore", txn.get(b"\x00keystore"))
        yield
    yield


any_holder = pytest.mark.parametrize("hold", [hold_in_keystore, hold_in_lmdb])


@needs_description_locks
@pytest.mark.parametrize("timeout", [None, PATIENCE])
def test_a_process_that_writes_without_pause_lets_a_waiting_one_in(tmp_path, timeout):
    def busy():
        yield
        while True:
            with db.transaction(write=True) as txn:
                txn[b"batches"] += 1
                time.sleep(0.02)

    with keystore.open(tmp_path, values="int", sync=False) as db:
        db[b"batches"], passed = 0, []
        with Child(busy) as child:
            next(child)
            child.resume()
            for _ in range(9):
                last = db[b"batches"]
                wait_until(lambda last=last: db[b"batches"] > last)
                with db.transaction(write=True, timeout=timeout) as txn:
                    passed.append(txn[b"batches"] - last)
    assert sorted(passed)[4] <= 3


@any_holder
@isolated
def test_a_wait_ends_by_timeout_or_ctrl_c_and_the_next_gets_the_lock(tmp_path, hold):
    db = keystore.open(tmp_path)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with Child(hold, tmp_path) as child:
        next(child)
        for timeout in (0, 0.02):
            with pytest.raises(TimeoutError):
                db.transaction(write=True, timeout=timeout)
        for timeout in (None, PATIENCE):
            threading.Timer(0.1, press_ctrl_c).start()
            with pytest.raises(KeyboardInterrupt):
                db.transaction(write=True, timeout=timeout)
        signal.signal(signal.SIGINT, lambda *_: child.resume())
        threading.Timer(0.05, press_ctrl_c).start()
        with db.transaction(write=True, timeout=PATIENCE) as txn:
            txn[b"key"] = b""
    assert contents(tmp_path) == {b"key": b""}


@isolated
def test_a_commit_times_out_behind_a_plain_writer_that_came_after_it_began(tmp_path):
    db = keystore.open(tmp_path)
    txn = db.transaction(write=True, timeout=0.02)
    txn[b"lost"] = b""
    with Child(hold_in_lmdb, tmp_path) as child:
        next(child)
        with pytest.raises(TimeoutError):
            txn.commit()
        if "KEYSTORE_SEMAPHORES" in os.environ or sys.platform == "darwin":
            next(child)  # it would leave its semaphore held
    db[b"kept"] = b""  # the plain writer was killed with its transaction open
    assert list(db) == [b"kept"]


@needs_linux
@isolated
def test_waits_that_time_out_share_one_thread_and_leave_nothing_behind(tmp_path):
    def resources():
        return len(os.listdir("/proc/self/task")), len(os.listdir("/proc/self/fd"))

    db = keystore.open(tmp_path)
    with Child(hold_in_keystore, tmp_path) as child:
        next(child)
        threads, descriptors = resources()
        for _ in range(20):
            with pytest.raises(TimeoutError):
                db.transaction(write=True, timeout=0.002)
        assert resources() <= (threads + 1, descriptors + 1)
        with Child(signal.pause):  # an idle child must not keep that thread's lock either
            next(child)
            in_child(make, tmp_path, {b"other": b""})
        wait_until(lambda: resources() == (threads, descriptors))


GREENLETS = """
import sys
if sys.argv[2] == "imported first":
    import keystore
from gevent import monkey
monkey.patch_all()
import gevent, keystore
first, second = (keystore.open(sys.argv[1] + name, values="int") for name in ("/a", "/b"))

def add():
    with first.transaction(write=True) as txn:
        count = txn.get(b"n", 0)
        gevent.spawn(second.__setitem__, b"ended", count).join()
        gevent.sleep(0.01)
        txn[b"n"] = count + 1

def leave_open():
    txn = first.transaction(write=True)
    txn[b"n"] = -100
    return txn

left = gevent.spawn(leave_open).get()
gevent.joinall([gevent.spawn(add) for _ in range(5)], raise_error=True)
print(first[b"n"], flush=True)

sys.stdin.readline()  # another process now has the lock
waiting = gevent.spawn(add)
gevent.sleep(0.05)
print("others run", flush=True)
waiting.get()
print(first[b"n"])
"""


@pytest.mark.parametrize("order", ["imported first", "patched first"])
def test_greenlets_take_turns_and_end_only_their_own_transactions(tmp_path, order):
    pytest.importorskip("gevent")
    deadline = f"import faulthandler; faulthandler.dump_traceback_later({PATIENCE}, exit=True)\n"
    command = [sys.executable, "-c", deadline + GREENLETS, tmp_path, order]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as program:
        assert program.stdout.readline() == "5\n"
        with keystore.open(tmp_path / "a") as db, db.transaction(write=True):
            print(file=program.stdin, flush=True)
            assert program.stdout.readline() == "others run\n"
        assert program.stdout.read() == "6\n"
