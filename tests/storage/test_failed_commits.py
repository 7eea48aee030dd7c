"""A commit that raises was not made and is never seen, and one that was made does not raise."""

import ctypes
import errno
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import keystore
from keystore._storage import folder
from keystore._upkeep import sweep

from ..store.processes import (
    PATIENCE,
    Child,
    at_call,
    churn,
    contents,
    entries,
    in_thread,
    isolated,
    make,
    needs_description_locks,
)
from .support import preloading


@pytest.fixture(scope="module")
def on_failing_disk(tmp_path_factory):
    """Calls a function of this module in a process that has failing_disk.c loaded."""
    environment = preloading("failing_disk.c", tmp_path_factory.mktemp("build"))

    def run(function, *arguments):
        code = f"import sys, {__name__} as module; module.{function.__name__}(*sys.argv[1:])"
        subprocess.run(
            [sys.executable, "-c", code, *arguments],
            env=environment,
            cwd=Path(__file__).parents[2],
            check=True,
            timeout=PATIENCE,
        )

    return run


@contextmanager
def hooked(name, action):
    hook = ctypes.c_void_p.in_dll(ctypes.CDLL(None), name)
    callback = ctypes.CFUNCTYPE(ctypes.c_int)(action)
    hook.value = ctypes.cast(callback, ctypes.c_void_p).value
    try:
        yield
    finally:
        hook.value = None


def read_during_a_flush(path, flush, reader, outcome):
    before = make(path, entries(500))
    key = min(before)
    db = keystore.open(path)

    def read():
        yield db[key]
        with db.transaction() as txn:
            yield db[key], txn[key]
            yield db[key]
            yield dict(txn.items())

    def flushing():
        seen.append(next(steps))
        return errno.EIO if outcome == "fails" else 0

    with Child(read) as child:
        steps, seen = child if reader == "process" else read(), []
        assert next(steps) == before[key]
        with hooked(flush, flushing):
            if outcome == "fails":
                with pytest.raises(keystore.Error, match="failing"):
                    db[key] = b"first"
                assert contents(path) == before
            else:
                db[key] = b"first"
                assert contents(path) == before | {key: b"first"}
        assert seen == [(before[key], before[key])]
        db[key] = b"again"
        assert next(steps) == b"again"
        churn(db, before)
        assert next(steps) == before
    db.verify()
    folder.check_pages(path)


@needs_description_locks
@pytest.mark.parametrize("reader", ["same", "process"])
@pytest.mark.parametrize(
    ("flush", "outcome"),
    [("flushing_pages", "fails"), ("flushing_meta_page", "fails"), ("flushing_meta_page", "ends")],
)
def test_no_reader_sees_a_durable_commit_before_it_is_on_the_disk(
    on_failing_disk, tmp_path, flush, reader, outcome
):
    on_failing_disk(read_during_a_flush, tmp_path, flush, reader, outcome)


def write_that_owes_a_sweep(txn, content):
    """Fill the log far beyond its limit, so that more commits follow this one."""
    changes = dict.fromkeys(sorted(content)[::8], b"changed")
    for key, value in changes.items():
        txn[key] = value
    return content | changes


def disturb_a_sweep(path, way):
    content = make(path, entries(20_000, size=40))
    db, flushes = keystore.open(path), []

    def flushing():
        flushes.append(None)
        if way == "rollback" and len(flushes) == 1:
            in_thread(txn.rollback).result()
        if way == "close" and len(flushes) == 1:
            db.close()
        return errno.EIO if way == "disk" and len(flushes) == 2 else 0

    txn = db.transaction(write=True)
    content = write_that_owes_a_sweep(txn, content)
    with hooked("flushing_meta_page", flushing):
        txn.commit()
    assert len(flushes) > 2 if way == "none" else len(flushes) == 1 + (way == "disk")
    assert contents(path) == content
    content |= make(path, {b"later": b""})
    assert contents(path) == content


@pytest.mark.parametrize("way", ["none", "disk", "rollback", "close"])
def test_a_commit_stands_whatever_stops_the_sweep_that_follows_it(on_failing_disk, tmp_path, way):
    on_failing_disk(disturb_a_sweep, tmp_path, way)


def test_a_commit_stands_if_the_sweep_that_follows_it_lacks_memory(tmp_path, monkeypatch):
    content, steps, step = make(tmp_path, entries(20_000, size=40)), [], sweep.step

    def only_one_step(*arguments):
        steps.append(None)
        if len(steps) > 1:
            raise MemoryError
        return step(*arguments)

    monkeypatch.setattr(sweep, "step", only_one_step)
    with keystore.open(tmp_path, sync=False) as db, db.transaction(write=True) as txn:
        content = write_that_owes_a_sweep(txn, content)
    assert len(steps) == 2
    assert contents(tmp_path) == content


@pytest.mark.parametrize("count", [5, 300])
@isolated
def test_a_commit_that_interrupts_a_change_never_stores_half_of_it(tmp_path, count):
    """As from a signal handler, or from another thread."""
    before, batch = entries(100), entries(count, seed=1) | {b"large": bytes(5000)}
    number, points = 0, 0
    while number <= points:
        path, made = tmp_path / str(number), []
        make(path, before)
        with keystore.open(path, sync=False) as db:
            txn = db.transaction(write=True)
            for key, value in batch.items():
                txn[key] = value

            def commit(txn=txn, made=made):
                txn.commit()
                made.append(True)

            try:
                with at_call(number, commit) as passed:
                    len(txn)
                    commit()
            except keystore.Error:
                pass
        assert contents(path) == (before | batch if made else before), number
        points = max(points, passed[0])
        number += 1 + points // 40
