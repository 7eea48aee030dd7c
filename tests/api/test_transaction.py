import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import keystore
from tests.store.processes import PATIENCE, wait_until


def test_an_inner_block_commits_with_the_outer_one(db):
    with db.transaction(write=True) as txn:
        with txn as inner, inner:
            inner[b"a"] = b"1"
        assert len(db) == 0
        txn[b"b"] = b"2"
    assert list(db) == [b"a", b"b"]


def test_an_error_after_an_inner_block_undoes_it_too(db):
    with pytest.raises(RuntimeError), db.transaction(write=True) as txn:
        with txn:
            txn[b"a"] = b"1"
        raise RuntimeError
    assert len(db) == 0


def test_an_error_that_leaves_an_inner_block_rolls_all_back_though_it_is_caught(db):
    refused = "RuntimeError left an inner `with`"
    with pytest.raises(keystore.Error, match=refused), db.transaction(write=True) as txn:
        txn[b"before"] = b""
        with pytest.raises(RuntimeError), txn:
            txn[b"half"] = b""
            raise RuntimeError
    with pytest.raises(keystore.Error, match=refused):
        txn[b"after"] = b""
    db[b"next"] = b""
    assert list(db) == [b"next"]


def test_an_error_that_leaves_both_blocks_is_the_one_raised(db):
    with pytest.raises(RuntimeError), db.transaction(write=True) as txn, txn:
        txn[b"a"] = b""
        raise RuntimeError
    assert len(db) == 0


def test_a_reader_outlives_an_inner_block_that_fails(db):
    db[b"a"] = b"1"
    with db.transaction() as txn:
        with pytest.raises(KeyError), txn:
            txn[b"missing"]
        assert txn[b"a"] == b"1"
    with pytest.raises(keystore.Error, match="ended"):
        txn[b"a"]


@pytest.mark.parametrize(("end", "kept"), [("commit", 1), ("rollback", 0)])
def test_an_inner_block_can_end_the_transaction_by_name(db, end, kept):
    with db.transaction(write=True) as txn, txn:
        txn[b"a"] = b""
        getattr(txn, end)()
    assert len(db) == kept


def test_a_block_that_another_thread_is_refused_leaves_the_writer_as_it_was(db):
    with db.transaction(write=True) as txn, ThreadPoolExecutor(1) as pool:
        txn[b"a"] = b""
        with pytest.raises(keystore.Error, match="belongs to the thread"):
            pool.submit(txn.__enter__).result()
    assert len(db) == 1


def test_ctrl_c_cannot_come_as_a_block_begins_or_ends(db):
    """Python raises KeyboardInterrupt only in a function that has a frame."""
    frames, before = [], sys.gettrace()
    sys.settrace(lambda frame, *_: frames.append(frame.f_code.co_name))
    try:
        with db.transaction(write=True) as txn, txn:
            txn[b"a"] = b""
    finally:
        sys.settrace(before)
    assert "transaction" in frames and not {"__enter__", "__exit__"} & set(frames)
    assert len(db) == 1


@pytest.mark.parametrize("timeout", ["1", True, 1j])
def test_a_timeout_must_be_a_number(db, timeout):
    with pytest.raises(TypeError, match="timeout= takes a number"):
        db.transaction(write=True, timeout=timeout)


@pytest.mark.parametrize("timeout", [-1, float("nan"), float("-inf")])
def test_a_timeout_must_not_be_negative(db, timeout):
    with pytest.raises(ValueError, match="0 or more seconds"):
        db.transaction(write=True, timeout=timeout)


@pytest.mark.parametrize("timeout", [0, 0.5, float("inf"), 10**400], ids=lambda n: str(n)[:5])
def test_a_writer_that_need_not_wait_begins_whatever_its_timeout(db, timeout):
    with db.transaction(write=True, timeout=timeout) as txn:
        txn[b"a"] = b""
    assert len(db) == 1


@pytest.mark.parametrize("timeout", [0, 0.05])
def test_a_writer_gives_up_at_its_timeout_and_one_without_an_end_waits_its_turn(db, timeout):
    def write(timeout):
        with db.transaction(write=True, timeout=timeout) as txn:
            txn[b"a"] += b"2"

    with ThreadPoolExecutor(1) as pool:
        with db.transaction(write=True) as txn:
            txn[b"a"] = b"1"
            began = time.monotonic()
            error = pool.submit(write, timeout).exception(PATIENCE)
            assert isinstance(error, TimeoutError) and isinstance(error, keystore.Error)
            assert time.monotonic() - began >= timeout
            patient = pool.submit(write, float("inf"))
            wait_until(db._handle.waiting_writers)
        patient.result(PATIENCE)
    assert db[b"a"] == b"12"
