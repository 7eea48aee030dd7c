"""Writes from signal handlers, from `__del__`, and while Python exits."""

import gc
import shutil
import subprocess
import sys

import pytest

import keystore

from ..store.processes import PATIENCE, at_call, contents, entries, isolated, make

JOBS = {
    "write": lambda db: db.update({b"job": b""}),
    "read": lambda db: list(db.items()),
    "compact": lambda db: db.compact(),
    "open": lambda db: keystore.open(db.path, sync=False).close(),
}


@pytest.mark.parametrize("reopens", [False, True])
@pytest.mark.parametrize("job", JOBS)
@isolated
def test_a_write_from_a_signal_handler_at_any_point_is_stored_or_refused(tmp_path, job, reopens):
    path, stored = tmp_path / "db", set()
    make(path, entries(20))
    db = keystore.open(path, sync=False)

    def attempt(number):
        def handler():
            try:
                (keystore.open(path, sync=False) if reopens else db)[b"signal"] = b"%d" % number
                stored.add(number)
            except keystore.Error:
                pass

        with at_call(number, handler) as passed:
            JOBS[job](db)
        assert (db.get(b"signal") == b"%d" % number) == (number in stored)
        return passed[0]

    points = attempt(0)
    for number in range(1, points, 1 + points // 30):
        attempt(number)
    assert stored
    db.verify()


@isolated
def test_a_signal_handler_may_close_the_store_at_any_point_of_a_write(tmp_path):
    make(tmp_path / "original", entries(20))
    number, points = 0, 1
    while number <= points:
        shutil.rmtree(tmp_path / "db", ignore_errors=True)
        db = keystore.open(shutil.copytree(tmp_path / "original", tmp_path / "db"))
        try:
            with at_call(number, db.close) as passed:
                db[b"new"] = b""
        except keystore.Error as error:
            assert "closed" in str(error)
            assert b"new" not in contents(tmp_path / "db")
        else:
            assert b"new" in contents(tmp_path / "db")
        db.close()
        make(tmp_path / "db", {b"next": b""})
        number, points = number + 1 + points // 60, max(points, passed[0])


def test_an_object_in_a_cycle_writes_from_its_del(tmp_path):
    class Buffered:
        def __del__(self):
            self.db[b"flushed"] = b""

    db = keystore.open(tmp_path)  # older than its owner, so the collector comes to it first
    owner = Buffered()
    owner.db, owner.cycle = db, owner
    del db, owner
    gc.collect()
    assert contents(tmp_path) == {b"flushed": b""}


AT_EXIT = """
import atexit, sys, threading, keystore
path, way = sys.argv[1:]

class Buffered:
    def __init__(self):
        self.open, self.path, self.db = keystore.open, path, keystore.open(path)
        self.is_large = way == "after a large commit"
    def flush(self):
        self.db[b"first"] = bytes(70 << 20 if self.is_large else 0)  # which closes LMDB
        self.db[b"first"] = b""
        self.db.close()
        self.open(self.path)[b"second"] = b""

if way == "atexit":
    atexit.register(Buffered().flush)
else:
    Buffered.__del__ = Buffered.flush
    buffered = Buffered()
if way == "beside a stopped writer":
    # With globals of its own, since the thread's frame would keep this module's alive.
    began = threading.Event()
    code = "txn = db.transaction(write=True); began.set(); never.wait()"
    names = {"db": buffered.db, "began": began, "never": threading.Event()}
    threading.Thread(target=exec, args=(code, names), daemon=True).start()
    began.wait()
"""


@pytest.mark.parametrize(
    "way", ["atexit", "del", "after a large commit", "beside a stopped writer"]
)
def test_a_write_as_python_exits_is_stored(tmp_path, way):
    command = [sys.executable, "-c", AT_EXIT, tmp_path, way]
    result = subprocess.run(command, capture_output=True, timeout=PATIENCE, check=False)
    assert (result.returncode, result.stderr) == (0, b"")
    assert list(contents(tmp_path)) == [b"first", b"second"]
