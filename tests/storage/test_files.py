"""Whatever else touches a store's files, a commit is kept or refused, and never lost."""

import errno
import os
import shutil
import subprocess
import sys
from contextlib import suppress

import pytest

import keystore
from keystore._storage import folder, header, system
from keystore._support.seal import seal

from ..store.processes import (
    HAS_DESCRIPTION_LOCKS,
    Child,
    contents,
    entries,
    fcntl,
    files,
    in_child,
    isolated,
    make,
    needs_description_locks,
    resource,
)
from .support import END, FIRST, numbered, open_handle, overwrite, plain_lmdb, read, write


def write_anew(path, content):
    handle = open_handle(path)
    write(handle, content)
    handle.close()


def write_plainly(path, content):
    with plain_lmdb(path, sync=False) as env, env.begin(write=True) as txn:
        for key, value in content.items():
            txn.put(key, value)


def read_plainly(path):
    with plain_lmdb(path, readonly=True) as env, env.begin() as txn:
        return {key: value for key, value in txn.cursor() if key != header.KEY}


def hold_in_lmdb(path):
    with plain_lmdb(path, readonly=True):
        yield


def lock_file_is_held(path):
    return in_child(folder.has_lmdb_users, str(path))


@needs_description_locks
def test_reading_the_files_releases_no_lock(handle, tmp_path):
    write(handle, numbered(300))
    with handle.begin() as records:
        files(tmp_path)
        assert lock_file_is_held(tmp_path)
        in_child(overwrite, handle, 300)
        assert dict(records.between(FIRST, END)) == numbered(300)
    handle.close()
    assert not lock_file_is_held(tmp_path)


def delete(lock):
    lock.unlink()


def swap_for_copy(lock):
    os.replace(shutil.copy(lock, lock.with_name("copy")), lock)


def empty(lock):
    lock.write_bytes(b"")


def fill_with_junk(lock):
    lock.write_bytes(b"junk" * (lock.stat().st_size // 4))


@pytest.mark.parametrize("harm", [delete, swap_for_copy, empty, fill_with_junk])
@pytest.mark.parametrize("commits", [1, 2])
@isolated
def test_harm_to_the_lock_file_loses_no_commit_and_no_snapshot(tmp_path, harm, commits):
    handle = open_handle(tmp_path)
    write(handle, numbered(300))
    snapshot = handle.begin()
    harm(tmp_path / "lock.mdb")
    for _ in range(commits - 1 if harm in (empty, fill_with_junk) else commits):
        in_child(write_anew, tmp_path, {b"theirs": b"1"})
        assert read(handle)[b"theirs"] == b"1"
    expected = read(handle) | {b"ours": b"1"}
    write(handle, {b"ours": b"1"})
    assert in_child(read_plainly, tmp_path) == expected
    in_child(overwrite, handle, 300)
    if HAS_DESCRIPTION_LOCKS:
        assert dict(snapshot.between(FIRST, END)) == numbered(300)
    folder.check_pages(tmp_path)


@pytest.mark.parametrize("harm", [empty, fill_with_junk])
@isolated
def test_a_damaged_lock_file_is_mended_while_an_idle_process_has_it_open(tmp_path, harm):
    def idle():
        own = open_handle(tmp_path)
        yield
        write(own, {b"idle": b""})
        yield

    handle = open_handle(tmp_path)
    with Child(idle) as child:
        next(child)
        harm(tmp_path / "lock.mdb")
        write(handle, {b"ours": b""})
        in_child(write_anew, tmp_path, {b"new": b""})
        next(child)
    assert list(read(handle)) == [b"idle", b"new", b"ours"]


def test_a_reader_that_came_by_a_symbolic_link_is_not_left_behind_by_a_compaction(tmp_path):
    make(tmp_path / "real", {b"key": b"old"})
    (tmp_path / "view").mkdir()
    (tmp_path / "view" / "data.mdb").symlink_to(tmp_path / "real" / "data.mdb")
    with keystore.open(tmp_path / "real") as db:
        with keystore.open(tmp_path / "view", readonly=True) as reader:
            assert not db.compact()
            db[b"key"] = b"new"
            assert reader[b"key"] == b"new"
        assert db.compact()


@pytest.mark.parametrize("use", ["close", "refused write", "reader of format 1"])
@isolated
def test_an_emptied_lock_file_kills_no_process(tmp_path, use):
    as_format_1(tmp_path)
    handle = open_handle(tmp_path)
    records = handle.begin(write=use == "refused write")
    if use == "close":
        records.end()
    empty(tmp_path / "lock.mdb")
    if use == "refused write":
        swap_for_copy(tmp_path / "data.mdb")
        records.put(b"refused", b"")
        with pytest.raises(keystore.Error, match="replaced"):
            records.commit()
    handle.close()
    write_anew(tmp_path, {b"later": b""})
    assert read(open_handle(tmp_path)) == numbered(300) | {b"later": b""}


@pytest.mark.parametrize("commits", [1, 2, 3, 4])
@isolated
def test_a_lock_file_that_was_set_up_for_another_data_file_misleads_nobody(tmp_path, commits):
    for _ in range(commits):
        write_anew(tmp_path / "live", {b"old": b""})
    write_anew(tmp_path / "new", numbered(50))
    with Child(hold_in_lmdb, tmp_path / "live") as child:
        next(child)
        os.replace(tmp_path / "new" / "data.mdb", tmp_path / "live" / "data.mdb")
        assert read(open_handle(tmp_path / "live", readonly=True)) == numbered(50)
        write_anew(tmp_path / "live", {b"later": b""})
        assert read_plainly(tmp_path / "live") == numbered(50) | {b"later": b""}
    folder.check_pages(tmp_path / "live")


@pytest.mark.parametrize("when", ["before", "during"])
@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: shutil.rmtree(path), "moved or deleted"),
        (lambda path: path.rename(path.with_name("moved")), "moved or deleted"),
        (lambda path: (path / "data.mdb").unlink(), "data.mdb was deleted"),
        (lambda path: swap_for_copy(path / "data.mdb"), "replaced.*open the store again"),
    ],
)
def test_a_writer_refuses_once_its_file_is_not_at_its_path(tmp_path, harm, message, when):
    handle = open_handle(tmp_path / "db")
    write(handle, {b"a": b"1"})
    if when == "before":
        harm(tmp_path / "db")
    with handle.begin(write=True) as records:
        records.put(b"b", b"2")
        if when == "during":
            harm(tmp_path / "db")
        before = files(tmp_path)
        with pytest.raises(keystore.Error, match=message):
            records.commit()
    assert files(tmp_path) == before
    assert read(handle) == {b"a": b"1"}


@isolated
def test_a_writer_does_not_write_over_a_plain_lmdb_commit_made_meanwhile(tmp_path):
    handle = open_handle(tmp_path)
    with handle.begin(write=True) as records:
        records.put(b"ours", b"")
        in_child(write_plainly, tmp_path, {b"theirs": b""})
        with pytest.raises(keystore.Error, match="another program changed"):
            records.commit()
    write(handle, {b"again": b""})
    assert read(handle) == {b"again": b"", b"theirs": b""}


def test_a_plain_lmdb_reader_keeps_its_snapshot(handle, tmp_path):
    def hold():
        with plain_lmdb(tmp_path, readonly=True) as env, env.begin() as txn:
            yield
            yield dict(list(txn.cursor())[1:])

    write(handle, numbered(300))
    with Child(hold) as child:
        next(child)
        overwrite(handle, 300)
        assert next(child) == numbered(300)


def test_each_of_several_old_snapshots_is_kept_whichever_was_locked_first(handle):
    def hold():
        with handle.begin() as records:
            yield
            yield dict(records.between(FIRST, END))

    write(handle, numbered(300, b"older"))
    with Child(hold) as older:
        next(older)
        write(handle, numbered(300, b"newer"))
        with Child(hold) as newer:
            next(newer)
            overwrite(handle, 300)
            assert next(older) == numbered(300, b"older")
            older.kill()
            overwrite(handle, 300)
            assert next(newer) == numbered(300, b"newer")


@pytest.mark.parametrize("server_writes", [False, True])
def test_a_new_version_is_published_under_running_readers(tmp_path, server_writes):
    live, old, new = tmp_path / "live", entries(500), entries(700, seed=1)
    make(live, old)
    make(tmp_path / "build", new)

    def serve():
        with keystore.open(live, readonly=not server_writes) as db:
            yield dict(db.items())
            yield dict(db.items())
            with keystore.open(live, readonly=not server_writes) as again:
                yield dict(again.items()), dict(db.items())

    with Child(serve) as server:
        assert next(server) == old
        with keystore.open(tmp_path / "build") as db:
            db.backup(tmp_path / "release")
        os.replace(tmp_path / "release" / "data.mdb", live / "data.mdb")
        new |= make(live, {b"later": b""})
        assert next(server) == old
        assert next(server) == (new, old)
    assert contents(live) == new


@needs_description_locks
def test_two_folders_that_link_to_one_data_file_are_one_store(tmp_path):
    first = open_handle(tmp_path / "first")
    (tmp_path / "second").mkdir()
    os.link(tmp_path / "first" / "data.mdb", tmp_path / "second" / "data.mdb")
    for n in range(3):
        write(first, {b"first %d" % n: b""})
        in_child(write_anew, tmp_path / "second", {b"second %d" % n: b""})
    assert len(read(first)) == 6


def open_with_a_link(tmp_path):
    """Handles on a store, and on a copy of it such as `cp -al` makes."""
    first = open_handle(tmp_path / "first")
    shutil.copytree(tmp_path / "first", tmp_path / "second", copy_function=os.link)
    return first, open_handle(tmp_path / "second")


@pytest.mark.parametrize("gone", [0, 1])
@isolated
def test_each_link_to_a_data_file_is_checked_at_its_own_path(tmp_path, gone):
    handles = open_with_a_link(tmp_path)
    shutil.rmtree(handles[gone].path)
    with pytest.raises(keystore.Error, match="moved or deleted"):
        write(handles[gone], {b"refused": b""})
    write(handles[1 - gone], {b"kept": b""})
    assert read(handles[1 - gone]) == {b"kept": b""}


@needs_description_locks
@isolated
def test_one_thread_writes_through_two_links_in_turn_but_not_at_once(tmp_path):
    first, second = open_with_a_link(tmp_path)
    write(first, numbered(300))
    with first.begin() as records:
        overwrite(second, 300)
        assert dict(records.between(FIRST, END)) == numbered(300)
    with first.begin(write=True), pytest.raises(keystore.Error, match="already has a write"):
        second.begin(write=True)
    write(first, {b"later": b""})
    assert read(second) == numbered(300, b"turn 5") | {b"later": b""}


@isolated
def test_a_data_file_can_be_published_by_a_process_that_still_has_it_open(tmp_path):
    write_anew(tmp_path / "live", {b"old": b""})
    build = open_handle(tmp_path / "build")
    write(build, {b"new": b""})
    os.replace(tmp_path / "build" / "data.mdb", tmp_path / "live" / "data.mdb")
    live = open_handle(tmp_path / "live", sync=True)
    write(live, {b"later": b""})
    assert read(live) == {b"new": b"", b"later": b""}
    with pytest.raises(keystore.Error, match="deleted"):
        write(build, {b"refused": b""})


@isolated
def test_opening_a_moved_store_does_not_redirect_the_writes_to_its_old_path(tmp_path):
    stale = open_handle(tmp_path / "live")
    (tmp_path / "live").rename(tmp_path / "retired")
    write_anew(tmp_path / "live", {b"new": b""})
    retired = open_handle(tmp_path / "retired")
    write(retired, {b"kept": b""})
    with pytest.raises(keystore.Error, match="moved or deleted"):
        write(stale, {b"refused": b""})
    assert read(retired) == {b"kept": b""}


@isolated
def test_a_second_link_cannot_take_the_lock_file_from_a_reader_that_needs_it(tmp_path):
    as_format_1(tmp_path / "first")
    shutil.copytree(tmp_path / "first", tmp_path / "second", copy_function=os.link)
    first = open_handle(tmp_path / "first")
    with first.begin(), pytest.raises(keystore.Error, match="is also open as"):
        open_handle(tmp_path / "second")
    write_anew(tmp_path / "second", {b"later": b""})


@needs_description_locks
def test_a_lock_on_the_whole_data_file_gives_readers_an_error_that_says_so(handle, tmp_path):
    def hold():
        with open(tmp_path / "data.mdb", "r+b") as file:
            fcntl.lockf(file, fcntl.LOCK_EX)
            yield

    write(handle, {b"a": b"1"})
    with Child(hold) as child:
        next(child)
        with pytest.raises(keystore.Error, match="another program has locked"):
            handle.begin()
    assert read(handle) == {b"a": b"1"}


def test_a_reader_of_a_store_whose_creation_was_cut_short_is_told_so(tmp_path):
    open_handle(tmp_path).close()
    with pytest.raises(keystore.Error, match=r"no store at .* yet.*without readonly"):
        keystore.open(tmp_path, readonly=True)
    assert make(tmp_path, {"a": b""}, keys="str") == contents(tmp_path)


def as_format_1(path):
    write_anew(path, numbered(300))
    body = (1).to_bytes(4, "little") + bytes(4)
    write_plainly(path, {header.KEY: seal(header.KEY, body)})


def write_as_the_old_release(path):
    """It takes the writers' lock, and knows of readers only through LMDB."""
    with folder.Opened(str(path / "data.mdb")) as fd:
        fcntl.flock(fd, fcntl.LOCK_EX)
        for turn in range(6):
            write_plainly(path, numbered(300, b"turn %d" % turn))


@pytest.mark.parametrize("lock_file", [True, False])
@isolated
def test_a_reader_of_format_1_is_safe_from_the_old_release(tmp_path, lock_file):
    as_format_1(tmp_path)
    if not lock_file:
        (tmp_path / "lock.mdb").unlink()
    handle = open_handle(tmp_path, readonly=True)
    records = handle.begin()
    assert (tmp_path / "lock.mdb").exists() == lock_file
    with Child(write_as_the_old_release, tmp_path) as child:
        if lock_file:
            next(child)
        else:
            with folder.Opened(str(tmp_path / "data.mdb")) as fd:
                assert not system.try_lock(fd)
        assert dict(records.between(FIRST, END)) == numbered(300)
        records.end()
        if not lock_file:
            next(child)
    assert read(handle) == numbered(300, b"turn 5")


@isolated
def test_a_reader_of_format_1_without_a_lock_file_lets_its_own_process_write(tmp_path):
    as_format_1(tmp_path)
    (tmp_path / "lock.mdb").unlink()
    records = open_handle(tmp_path, readonly=True).begin()
    writer = open_handle(tmp_path)
    overwrite(writer, 300)
    in_child(write_as_the_old_release, tmp_path)
    assert dict(records.between(FIRST, END)) == numbered(300)


def test_a_reader_creates_and_changes_nothing(tmp_path):
    content = make(tmp_path, entries(100))
    (tmp_path / "lock.mdb").unlink()
    before = files(tmp_path)
    assert contents(tmp_path) == content
    assert files(tmp_path) == before


IN_CONTAINER = """
import os, sys, keystore
with keystore.open(sys.argv[1], sync=False) as db, db.transaction() as txn:
    before = dict(txn.items())
    for line in sys.stdin:
        db[line.strip().encode()] = b""
        print(os.getpid(), dict(txn.items()) == before, flush=True)
"""


@needs_description_locks
def test_two_containers_with_one_process_id_share_a_store(tmp_path):
    unshare = ["unshare", "--pid", "--fork", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"], check=False).returncode:
        pytest.skip("needs the right to make a PID namespace")
    content = make(tmp_path, entries(100))
    command = [*unshare, sys.executable, "-c", IN_CONTAINER, tmp_path]
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **options) as one, subprocess.Popen(command, **options) as two:
        for n, container in enumerate([one, two] * 4):
            print(n, file=container.stdin, flush=True)
            assert container.stdout.readline() == "1 True\n"
            content[b"%d" % n] = b""
    assert contents(tmp_path) == content


def longest_path(parent):
    path = os.fsencode(parent.resolve())
    while (room := os.pathconf(parent, "PC_PATH_MAX") - 2 - len(path)) > 0:
        path += b"/" + b"x" * (room if room <= 255 else 200)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse some of these")
@pytest.mark.parametrize("name", [b"\xff\xfe", "é 中".encode(), b"-a\n%s\\", b"n" * 255, None])
def test_any_path_that_the_system_accepts_works(tmp_path, name):
    path, copy = (
        os.fsencode(tmp_path / part) + b"/" + name if name else None for part in ("a", "b")
    )
    if name is None:
        (tmp_path / "a").mkdir(), (tmp_path / "b").mkdir()
        path, copy = longest_path(tmp_path / "a"), longest_path(tmp_path / "b")
    content = make(path, entries(100))
    with keystore.open(path) as db:
        assert db.compact()
        db[b"later"] = b""
        db.sync()
        assert db.stats().file_bytes
        db.backup(copy)
    folder.check_pages(os.fsdecode(copy))
    assert contents(copy) == content | {b"later": b""}


def descriptors():
    return len(os.listdir("/dev/fd"))


@needs_description_locks
@isolated
def test_a_reader_takes_two_descriptors_and_a_writer_five(tmp_path):
    make(tmp_path, {b"a": b"1"})
    before = descriptors()
    with keystore.open(tmp_path, readonly=True) as reader, reader.transaction():
        assert descriptors() == before + 2
        with keystore.open(tmp_path) as db:
            db[b"b"] = b"2"
            assert descriptors() == before + 5
    assert descriptors() == before


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's /proc")
def test_a_program_that_is_started_inherits_no_file_of_the_store(handle, tmp_path):
    write(handle, {b"a": b"1"})
    listing = subprocess.check_output(["ls", "-l", "/proc/self/fd/"], close_fds=False, text=True)
    assert "/proc/" in listing
    assert str(tmp_path) not in listing


@isolated
def test_output_to_a_closed_standard_stream_never_lands_in_the_store(tmp_path):
    content = entries(1000)
    os.closerange(0, 3)
    with keystore.open(tmp_path, sync=False) as db:
        db.update(content)
        before = files(tmp_path)
        for fd in range(3):
            with suppress(OSError):
                os.write(fd, b"a warning\n")
        assert files(tmp_path) == before


@isolated
def test_running_out_of_descriptors_names_the_limit_and_leaks_none(tmp_path):
    resource.setrlimit(resource.RLIMIT_NOFILE, (200, resource.getrlimit(resource.RLIMIT_NOFILE)[1]))
    before, refused = descriptors(), 0
    for spare in range(24):
        taken = []
        with pytest.raises(OSError, match=os.strerror(errno.EMFILE)):
            while True:
                taken.append(os.open(tmp_path, os.O_RDONLY))
        for _ in range(spare):
            os.close(taken.pop())
        try:
            with keystore.open(tmp_path / str(spare)) as db:
                db[b"a"] = b"1"
                assert db.compact()
                db.backup(tmp_path / f"copy {spare}")
        except keystore.Error as error:
            assert "ulimit -n" in str(error)
            refused += 1
        for fd in taken:
            os.close(fd)
        assert descriptors() == before
    assert 5 <= refused < 24
