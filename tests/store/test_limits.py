"""Running out of address space, and of disk."""

import mmap
import os
import random
from contextlib import contextmanager
from pathlib import Path

import pytest

import keystore
from keystore._admin import copy
from keystore._storage import folder, scratch
from keystore._txn import staging

from .processes import (
    contents,
    entries,
    in_child,
    isolated,
    make,
    needs_description_locks,
    needs_linux,
    resource,
)

MB = 1 << 20


def limit_address_space(headroom):
    """As `ulimit -v` does."""
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + headroom, resource.RLIM_INFINITY))


def blobs(start, stop):
    return ((b"%04d" % n, random.Random(n).randbytes(1000) * 1000) for n in range(start, stop))


def holds_blobs(db, count):
    return all(a == b for a, b in zip(db.items(), blobs(0, count), strict=True))


def grow(path, start, stop):
    if resource:
        resource.setrlimit(resource.RLIMIT_AS, (resource.RLIM_INFINITY,) * 2)
    make(path, blobs(start, stop))


@needs_linux
@pytest.mark.parametrize("batch", [1, 36])
@isolated
def test_a_store_outgrows_its_first_map_under_an_address_space_limit(tmp_path, batch):
    limit_address_space(128 * MB)
    with keystore.open(tmp_path, sync=False) as db:
        for start in range(0, 36, batch):
            db.update(blobs(start, start + batch))
        assert holds_blobs(db, 36)
        db.verify()


@needs_linux
@isolated
def test_a_store_too_large_for_the_address_space_raises_and_keeps_its_data(tmp_path):
    limit_address_space(48 * MB)
    with keystore.open(tmp_path, sync=False) as db, pytest.raises((keystore.Error, MemoryError)):
        for count in range(100):
            db.update(blobs(count, count + 1))
    in_child(grow, tmp_path, count, count + 30)
    with pytest.raises(keystore.Error, match="ulimit -v"):
        keystore.open(tmp_path)
    grow(tmp_path, 0, 0)
    with keystore.open(tmp_path) as db:
        assert count > 24
        assert holds_blobs(db, count + 30)


@needs_description_locks
@isolated
def test_two_maps_that_only_just_fit_leave_address_space_for_the_program(tmp_path):
    limit_address_space(64 * MB)
    with keystore.open(tmp_path, sync=False) as db:
        for count in range(36):
            db.update(blobs(count, count + 1))
            assert b"0000" in db
            mmap.mmap(-1, 5 * MB).close()
        assert holds_blobs(db, 36)


@needs_linux
@isolated
def test_many_stores_leave_address_space_for_the_program(tmp_path):
    limit_address_space(400 * MB)
    stores = [keystore.open(tmp_path / str(n), sync=False) for n in range(20)]
    for db in stores:
        db[b"size"] = b"%d" % len(bytes(100 * MB))
    assert {db[b"size"] for db in stores} == {b"104857600"}


@needs_linux
@pytest.mark.parametrize("first_use", ["read", "write"])
@isolated
def test_a_map_follows_a_file_that_another_process_has_grown(tmp_path, first_use):
    limit_address_space(64 * MB)
    with keystore.open(tmp_path, sync=False) as db:
        in_child(grow, tmp_path, 0, 20)
        if first_use == "write":
            db.update(blobs(19, 20))
        assert holds_blobs(db, 20)


@needs_description_locks
@isolated
def test_many_lookups_do_not_hold_on_to_a_map_whose_room_a_commit_needs(tmp_path):
    in_child(grow, tmp_path, 0, 60)
    content = in_child(make, tmp_path, entries(3000))
    limit_address_space(100 * MB)
    with keystore.open(tmp_path, sync=False) as db:
        for turn in range(2):
            assert all(db[key] == value for key, value in content.items())
            db[b"turn"] = b"%d" % turn
        assert db[b"turn"] == b"1"


@needs_linux
@isolated
def test_open_snapshots_do_not_hinder_growth_under_a_limit(tmp_path):
    limit_address_space(96 * MB)
    with keystore.open(tmp_path, sync=False) as db:
        db.update(blobs(0, 1))
        with db.transaction() as txn:
            in_child(grow, tmp_path, 1, 20)
            db.update(blobs(20, 22))
            assert holds_blobs(db, 22)
            assert holds_blobs(txn, 1)


@isolated
def test_without_a_limit_open_snapshots_never_hinder_growth(tmp_path):
    with keystore.open(tmp_path, sync=False) as db, db.transaction() as txn:
        in_child(grow, tmp_path, 0, 10)
        db.update(blobs(10, 20))
        assert holds_blobs(db, 20)
        assert not txn


@needs_linux
@isolated
def test_a_backup_needs_no_memory_in_proportion_to_the_store(tmp_path):
    in_child(grow, tmp_path / "db", 0, 40)
    copy._COMMIT = 2 * MB
    limit_address_space(150 * MB)
    with keystore.open(tmp_path / "db") as db:
        db.backup(tmp_path / "copy")
    with keystore.open(tmp_path / "copy") as db:
        assert holds_blobs(db, 40)


@contextmanager
def full_disk(size):
    """No file can be written beyond `size` bytes."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def is_full():
    return pytest.raises(keystore.Error, match=r"disk (is )?full")


@pytest.mark.parametrize("room", [0, 100, 4096, 30_000, 200_000])
@pytest.mark.parametrize("value_size", [8, 5000])
@isolated
def test_a_full_disk_fails_the_transaction_and_nothing_else(tmp_path, room, value_size):
    content = make(tmp_path, entries(1000))
    with keystore.open(tmp_path) as db, db.transaction() as snapshot:
        db.new_epoch()
        before = dict(content)
        with full_disk(db.stats().file_bytes + room), is_full():
            for seed in range(1, 1000):
                batch = entries(20, seed, value_size)
                db.update(batch)
                content |= batch
        assert in_child(contents, tmp_path) == dict(db.items()) == content
        db.update(batch)
        assert dict(snapshot.items()) == before
    folder.check_pages(tmp_path)
    assert contents(tmp_path) == content | batch


@isolated
def test_a_full_disk_under_a_writes_temporary_file_leaves_the_transaction_usable(tmp_path):
    scratch._IN_MEMORY = staging.MEMORY = 10_000
    with keystore.open(tmp_path) as db, db.transaction(write=True) as txn:
        txn[b"kept"] = b""
        with full_disk(100_000), is_full():
            txn.update(blobs(0, 1))
    assert contents(tmp_path) == {b"kept": b""}


@isolated
def test_a_full_disk_fails_a_backup_or_compaction_and_leaves_nothing_behind(tmp_path):
    content = make(tmp_path / "db", entries(300, size=3000))
    with keystore.open(tmp_path / "db") as db:
        for size in (0, 5000, 20_000, 100_000):
            with full_disk(size):
                with is_full():
                    db.backup(tmp_path / "copy")
                with is_full():
                    db.compact()
            assert os.listdir(tmp_path) == ["db"]
            assert sorted(os.listdir(tmp_path / "db")) == ["data.mdb", "lock.mdb"]
            assert dict(db.items()) == content
        assert db.compact()


@pytest.mark.parametrize("size", [0, 5000, 9000, 20_000])
@isolated
def test_a_store_that_a_full_disk_kept_from_being_created_can_be_created_later(tmp_path, size):
    with full_disk(size), is_full():
        keystore.open(tmp_path)
    assert make(tmp_path, {b"a": b"1"}) == contents(tmp_path)


@isolated
def test_a_store_without_a_lock_file_can_be_read_on_a_full_disk(tmp_path):
    content = make(tmp_path, entries(100))
    (tmp_path / "lock.mdb").unlink()
    with full_disk(0):
        assert contents(tmp_path) == content
        with is_full():
            keystore.open(tmp_path)
