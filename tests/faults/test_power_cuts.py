"""Simulated power cuts. The long form is `python -m tests.faults.power_cuts`."""

import mmap
import os
import platform
import tempfile

import pytest

from tests.faults.power_cuts import cuts, recording, scenarios
from tests.faults.power_cuts.disk import Kind

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs Linux and glibc")


@pytest.fixture(scope="module")
def recorder(tmp_path_factory):
    return recording.build_recorder(tmp_path_factory.mktemp("recorder"))


@pytest.fixture
def record(recorder, tmp_path):
    return lambda scenario: recording.record(scenario, 0, recorder, tmp_path)


@pytest.mark.parametrize("scenario", scenarios.ALL)
def test_a_cut_leaves_a_sound_store_with_every_acknowledged_commit(scenario, record, tmp_path):
    limit = 6 if scenario is scenarios.upgrading_format_1 else 20  # that store is slow to check
    assert len(cuts.check(record(scenario), limit, 0, tmp_path)) >= 4


def claiming_that_unflushed_commits_are_durable(run):
    run.open().close()
    with run.open(sync=False) as db:
        run.edit(db, 5)


def test_commits_that_were_never_flushed_are_noticed(record, tmp_path):
    with pytest.raises(AssertionError, match=r"a promise is broken|unsound|kills"):
        cuts.check(record(claiming_that_unflushed_commits_are_durable), 100, 0, tmp_path)


def flushing_only_after_each_commit(run):
    run.open().close()
    with run.open(sync=False) as db, open(run.path / "data.mdb", "rb") as file:
        for value in (b"1", b"2", b"3"):
            run.model = {"": {b"key": value}}
            with run.step("a commit"):
                db[b"key"] = value
                os.fsync(file.fileno())


def test_a_flush_that_comes_after_the_commit_record_is_noticed(record, tmp_path):
    with pytest.raises(AssertionError, match=r"\(a commit\).*(a promise is broken|unsound|kills)"):
        cuts.check(record(flushing_only_after_each_commit), 100, 0, tmp_path)


def test_a_rename_that_was_never_flushed_is_noticed(record, tmp_path):
    run = record(scenarios.backing_up)
    folders = {run.root_inode} | {e.inode for e in run.events if e.kind == Kind.MKDIR}
    last = max(i for i, event in enumerate(run.events) if event.kind == Kind.RENAME)
    run.events[last:] = [
        e for e in run.events[last:] if e[:2] not in {(Kind.FLUSH, f) for f in folders}
    ]
    with pytest.raises(AssertionError, match="a promise is broken: found no store"):
        cuts.check(run, 100, 0, tmp_path)


def writing_through_a_map(run):
    (run.root / "file").write_bytes(b"old")
    with open(run.root / "file", "r+b") as file, mmap.mmap(file.fileno(), 3) as memory:
        memory[:] = b"new"


def test_a_write_that_the_recorder_misses_is_noticed(record):
    with pytest.raises(AssertionError, match=r"missed a change to \['file'\]"):
        record(writing_through_a_map)


def using_every_kind_of_call(run):
    root = os.open(run.root, os.O_RDONLY)
    os.mkdir("folder", dir_fd=root)
    fd = os.open("folder/draft", os.O_CREAT | os.O_RDWR, dir_fd=root)
    os.writev(fd, [b"a" * 512, b"b" * 512])
    os.posix_fallocate(fd, 0, 4096)
    os.truncate(run.root / "folder/draft", 1536)
    os.fdatasync(fd)
    os.rename("folder/draft", "file", src_dir_fd=root, dst_dir_fd=root)
    os.rmdir(run.root / "folder")
    os.fsync(root)

    os.pwritev(fd, [b"c" * 512, b"d" * 512], 0)
    os.pwrite(os.open(run.root / "file", os.O_WRONLY | os.O_DSYNC), b"e", 512)
    os.link(run.root / "file", run.root / "link")
    with tempfile.TemporaryFile(dir=run.root) as nameless:
        nameless.write(b"f")


def test_only_what_was_flushed_is_sure_to_survive(record):
    *_, (_, moment, _) = cuts.points(record(using_every_kind_of_call))
    rest = b"e" + b"d" * 511 + bytes(512)
    assert moment.files([]) == {"file": b"a" * 512 + rest}
    assert moment.files(moment.pending) == dict.fromkeys(["file", "link"], b"c" * 512 + rest)
