"""On a full disk a failed commit gives its space back, and entries can still be deleted."""

import errno
import os
import pickle
import random
import shutil
from contextlib import contextmanager, suppress

import pytest

import keystore
from keystore._errors import DiskFullError
from keystore._storage import folder, system

from ..store.processes import Child, contents, entries, in_child, isolated, make, resource
from .support import mounted

MB = 1 << 20


class SizeLimit:
    """`ulimit -f` plays the disk."""

    code = errno.EFBIG

    def __init__(self, path, size):
        self.path, self._size = path / "db", size

    def __enter__(self):
        self._before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (self._size, self._before[1]))
        return self

    def __exit__(self, *exception):
        resource.setrlimit(resource.RLIMIT_FSIZE, self._before)

    def fill_up(self):
        """Other programs take nothing from this kind of disk."""


class Tmpfs:
    code = errno.ENOSPC

    def __init__(self, path, size):
        self.path, self._size = path / "db", size

    def __enter__(self):
        self._mount = mounted("tmpfs", f"size={self._size}", self.path.parent)
        self._mount.__enter__()
        return self

    def __exit__(self, *exception):
        self._mount.__exit__(None, None, None)

    def fill_up(self):
        """Take all that is free, as another program might."""
        with open(self.path.with_name("other"), "ab", buffering=0) as file, suppress(OSError):
            while True:
                file.write(bytes(65536))
        assert shutil.disk_usage(self.path).free == 0


@contextmanager
def small_disk(kind, path, size):
    if kind is Tmpfs and not system.CAN_ALLOCATE:
        pytest.skip("the reserve needs Linux's fallocate")
    with kind(path, size) as disk:
        yield disk


either_disk = pytest.mark.parametrize("kind", [SizeLimit, Tmpfs])


def fill(disk, table, content, value_size, scattered):
    """Write until not even one more entry fits."""
    rng = random.Random(len(content))
    number = int(max(content, default=0))
    for count in (1 + 40_000 // (value_size + 20), 1):
        with pytest.raises(DiskFullError, match="disk is full") as caught:
            while True:
                numbers = range(number + 1, number + count + 1)
                if scattered:
                    numbers = [rng.randrange(10**12) for _ in numbers]
                batch = {b"%012d" % n: rng.randbytes(value_size) for n in numbers}
                table.update(batch)
                content |= batch
                number += count
        assert caught.value.errno == disk.code
    disk.fill_up()


def delete(db, way, content):
    if way == "range":
        doomed = sorted(content)[len(content) // 4 : len(content) * 3 // 4]
        assert db.table("cache").range(doomed[0], doomed[-1] + b"\0").delete() == len(doomed)
        return {key: content[key] for key in content.keys() - set(doomed)}
    db.table("cache").clear() if way == "clear" else db.drop_table("cache")
    return {}


@either_disk
@pytest.mark.parametrize("way", ["range", "clear", "drop"])
@pytest.mark.parametrize(
    ("size", "value_size", "scattered"),
    [(MB // 2, 30, False), (MB, 200, True), (3 * MB, 300, False), (4 * MB, 20_000, True)],
)
def test_a_store_can_fill_the_disk_and_be_emptied_again_and_again(
    tmp_path, kind, way, size, value_size, scattered
):
    def cycle(content):
        with keystore.open(disk.path, sync=False) as db:
            before = len(content)
            fill(disk, db.table("cache"), content, value_size, scattered)
            assert (len(content) - before) * (value_size + 12) > size // 8
        return content

    def empty(content):
        with keystore.open(disk.path) as db:
            content = delete(db, way, content)
            disk.fill_up()
            assert dict(db.table("cache")) == content
            db.verify()
        return content

    with small_disk(kind, tmp_path, size) as disk:
        content = {}
        for _ in range(3):
            content = in_child(empty, in_child(cycle, content))
        folder.check_pages(disk.path)


@pytest.mark.parametrize("way", ["range", "clear", "drop"])
@pytest.mark.parametrize("count", [1, 300, 30_000])
@pytest.mark.parametrize("state", ["compacted", "moving"])
def test_entries_can_be_deleted_after_another_program_has_filled_the_disk(
    tmp_path, way, count, state
):
    def empty():
        with keystore.open(disk.path) as db:
            left = delete(db, way if count > 1 or way == "drop" else "clear", content)
            disk.fill_up()
            if count > 300:
                later = entries(1000, seed=1, size=100)
                db.table("cache").update(later)
                left |= later
            assert dict(db.table("cache")) == left

    content = entries(count, size=100)
    with small_disk(Tmpfs, tmp_path, 24 * MB) as disk:
        with keystore.open(disk.path, sync=False) as db:
            db.table("cache").update(content)
            db.compact()
            if state == "moving":
                db.table("cache").new_epoch()
        disk.fill_up()
        in_child(empty)
        folder.check_pages(disk.path)


def test_opening_a_backup_for_writing_makes_its_reserve(tmp_path):
    make(tmp_path / "source", entries(5000, size=100))
    (tmp_path / "disk").mkdir()
    with small_disk(Tmpfs, tmp_path / "disk", 8 * MB) as disk:
        with keystore.open(tmp_path / "source") as db:
            db.backup(disk.path)
        keystore.open(disk.path).close()
        disk.fill_up()
        with keystore.open(disk.path) as db:
            db.clear()
        assert contents(disk.path) == {}


@either_disk
def test_a_failed_commit_gives_its_space_back(tmp_path, kind):
    def used():
        return sum(path.stat().st_blocks * 512 for path in disk.path.iterdir())

    with small_disk(kind, tmp_path, 8 * MB) as disk:
        content = make(disk.path, entries(1000))
        with keystore.open(disk.path) as db:
            size, before = db.stats().file_bytes, used()
            with pytest.raises(DiskFullError) as caught, db.transaction(write=True) as txn:
                for n in range(10):
                    txn.update({b"%d" % n: os.urandom(MB)})
            assert pickle.loads(pickle.dumps(caught.value)).errno == disk.code
            assert db.stats().file_bytes == size
            assert used() < before + 100_000
            assert db.compact()
        assert contents(disk.path) == content


@isolated
def test_a_process_that_saw_the_file_at_its_longest_can_write_after_it_is_cut(tmp_path):
    content = make(tmp_path, entries(100))
    size = (tmp_path / "data.mdb").stat().st_size

    def write():
        with keystore.open(tmp_path) as db:
            yield
            db[b"later"] = b""
            yield

    os.truncate(tmp_path / "data.mdb", size + MB)
    with Child(write) as child:
        next(child)
        os.truncate(tmp_path / "data.mdb", size)
        next(child)
    assert contents(tmp_path) == content | {b"later": b""}


@either_disk
def test_a_transaction_that_deletes_little_and_writes_much_gets_no_reserve(tmp_path, kind):
    with small_disk(kind, tmp_path, 4 * MB) as disk, keystore.open(disk.path, sync=False) as db:
        content, table = {}, db.table("cache")
        fill(disk, table, content, 300, False)
        with pytest.raises(DiskFullError), db.transaction(write=True) as txn:
            txn.table("cache").range(stop=min(content) + b"\0").delete()
            txn[b"large"] = os.urandom(150_000)
        table.clear()
        db[b"large"] = bytes(150_000)
