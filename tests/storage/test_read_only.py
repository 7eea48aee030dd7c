"""Data sets on shared and slow disks: `readonly`, `lock=False` and `readahead=False`."""

import os
import pickle
import random
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import keystore

from ..store.processes import (
    PATIENCE,
    Child,
    churn,
    contents,
    entries,
    fcntl,
    in_child,
    isolated,
    make,
    needs_linux,
)
from .support import mounted, preloading

READ_WITHOUT_LOCKS = """
import os, pickle, sys, keystore
for options in ({}, {"readonly": True}):
    try:
        keystore.open(sys.argv[1], **options)
    except keystore.Error as error:
        print("lock=False" in str(error))
db = keystore.open(sys.argv[1], readonly=True, lock=False)
db.verify()
twin = pickle.loads(pickle.dumps(db))
print(len(list(db.items())), len(twin), flush=True)
if os.fork() == 0:
    print(len(list(db)))
else:
    os.wait()
"""


@pytest.mark.parametrize("failure", ["ENOLCK", "ENOSYS"])
def test_where_locks_fail_the_error_names_the_switch_that_reads_the_store(tmp_path, failure):
    def run(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=PATIENCE, check=False
        )

    environment, path = preloading("no_locks.c", tmp_path, f"-DFAILURE={failure}"), tmp_path / "db"
    make(path, entries(500))
    assert run("-c", READ_WITHOUT_LOCKS, path).stdout == "True\nTrue\n500 500\n500\n"
    assert "--no-lock" in run("-m", "keystore", "verify", path).stderr
    assert run("-m", "keystore", "count", path, "--no-lock").stdout == "500\n"
    assert run("-m", "keystore", "verify", path, "--no-lock").returncode == 0


def test_a_writer_cannot_do_without_locks(tmp_path):
    with pytest.raises(ValueError, match="readonly=True"):
        keystore.open(tmp_path / "db", lock=False)
    assert not (tmp_path / "db").exists()


def test_a_handle_without_locks_takes_none_away_from_the_others(tmp_path):
    content = make(tmp_path, entries(2000))
    with (
        keystore.open(tmp_path, readonly=True, lock=False) as bare,
        keystore.open(tmp_path, readonly=True) as db,
        db.transaction() as txn,
    ):
        assert dict(bare) == content
        bare.close()
        in_child(lambda: churn(keystore.open(tmp_path, sync=False), content))
        assert dict(txn.items()) == content


def bytes_read():
    lines = Path("/proc/self/io").read_text().splitlines()
    return int(dict(line.split(": ") for line in lines)["read_bytes"])


@needs_linux
@pytest.mark.parametrize("way", ["opened", "unpickled", "compacted"])
def test_without_readahead_cold_gets_read_little_more_than_their_values(tmp_path, way):
    content = make(tmp_path, entries(5000, size=2000))
    db = keystore.open(tmp_path, readahead=False)
    if way == "unpickled":
        pickled = pickle.dumps(db)
        db.close()
        db = pickle.loads(pickled)
    if way == "compacted":
        assert db.compact()
    with db, open(tmp_path / "data.mdb", "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        before = bytes_read()
        for key in random.Random(0).sample(sorted(content), 40):
            assert db[key] == content[key]
        if bytes_read() == before:
            pytest.skip("the temporary folder is not on a disk")
        assert bytes_read() - before < 40 * 4 * 4096 + 200_000


@needs_linux
def test_a_reader_never_opens_the_data_file_for_writing(tmp_path):
    def modes():
        found = set()
        for fd in map(int, os.listdir("/proc/self/fd")):
            with suppress(OSError):
                if os.path.samestat(os.fstat(fd), (tmp_path / "data.mdb").stat()):
                    found.add(fcntl.fcntl(fd, fcntl.F_GETFL) & os.O_ACCMODE)
        return found

    make(tmp_path, entries(100))
    with keystore.open(tmp_path, readonly=True) as db, db.transaction():
        assert modes() == in_child(lambda: (len(db), modes())[1]) == {os.O_RDONLY}


@isolated
def test_a_reader_keeps_its_snapshot_when_its_process_opens_the_store_for_writing(tmp_path):
    content = make(tmp_path, entries(2000))
    txn = keystore.open(tmp_path, readonly=True).transaction()
    db = keystore.open(tmp_path, sync=False)
    in_child(churn, db, content)
    churn(db, content)
    assert dict(txn.items()) == content


@pytest.mark.parametrize("writer", ["same", "process"])
def test_a_reader_on_an_overlay_copies_nothing_and_sees_each_later_commit(tmp_path, writer):
    lower, upper, work, top = (tmp_path / name for name in ("lower", "upper", "work", "top"))
    for folder in (upper, work, top):
        folder.mkdir()
    content = make(lower / "db", entries(500) | {b"turn": b""})

    def write():
        with keystore.open(top / "db", sync=False) as db:
            for turn in range(20):
                db[b"turn"] = b"%d" % turn
                yield b"%d" % turn

    with (
        mounted("overlay", f"lowerdir={lower},upperdir={upper},workdir={work}", top),
        keystore.open(top / "db", readonly=True) as db,
        db.transaction() as txn,
    ):
        assert db[b"turn"] == b""
        assert not (upper / "db" / "data.mdb").exists()
        with Child(write if writer == "process" else int) as child:
            steps = child if writer == "process" else write()
            for _ in range(20):
                assert next(steps) == db[b"turn"]
        assert dict(txn.items()) == content
        assert contents(top / "db") == content | {b"turn": b"19"}
