"""What every operating system must give, and that only one folder knows which it is."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import keystore
from keystore._storage import folder, system
from keystore._storage.lmdb_file import Pages

from ..store.processes import Child, contents, entries, in_child, make

PACKAGE = Path(__file__).parents[2] / "keystore"


@pytest.mark.skipif(not PACKAGE.is_dir(), reason="needs the source, which a wheel lacks")
def test_no_other_folder_asks_for_what_only_some_systems_have():
    particular = re.compile(
        r"sys\.platform|os\.name\b|_WIN32|from posix\b|import (fcntl|resource|msvcrt|termios)"
        r"|os\.(pread|pwrite|fork|register_at_fork|fchown|fchmod|f?statvfs|gete?uid|fdatasync)\b"
        r"|os\.O_(DIRECTORY|NOFOLLOW|TMPFILE|CLOEXEC)|dir_fd=|signal\.SIG(KILL|PIPE|HUP|ALRM|USR)"
    )
    found = {
        f"{path.relative_to(PACKAGE)}: {match[0]}"
        for path in PACKAGE.rglob("*")
        if path.suffix in (".py", ".pyx", ".pxd", ".h", ".c") and path.parent.name != "system"
        for match in particular.finditer(path.read_text("utf-8"))
    }
    assert found == set()


def can_lock(path, shared):
    with folder.Opened(str(path)) as fd:
        return system.try_lock(fd, shared)


@pytest.mark.parametrize("kind", ["file", "folder"])
@pytest.mark.parametrize("shared", [False, True])
def test_a_lock_keeps_out_what_it_must_and_ends_with_its_process(tmp_path, kind, shared):
    path = tmp_path / "é 中"
    path.mkdir() if kind == "folder" else path.write_bytes(b"data")

    def hold():
        with folder.Opened(str(path)) as fd:
            yield system.try_lock(fd, shared)

    with Child(hold) as child:
        assert next(child)
        assert (can_lock(path, True), can_lock(path, False)) == (shared, False)
        assert kind == "folder" or path.read_bytes() == b"data"
    assert can_lock(path, False)


def test_a_read_is_exact_and_ends_with_the_file(tmp_path):
    with folder.Opened(str(tmp_path / "file"), os.O_RDWR | os.O_CREAT) as fd:
        system.write_at(fd, b"\r\n\x1a\n", 1)
        assert system.read_at(fd, 100, 1) == b"\r\n\x1a\n"
        assert system.read_at(fd, 100, 1 + (1 << 32)) == b""


def spare_bytes(path):
    """How much of a data file lies beyond its last page."""
    with open(path / "data.mdb", "rb") as file:
        meta = Pages(file.fileno()).newest_meta()
    return (path / "data.mdb").stat().st_size - (meta.last_page + 1) * meta.page_size


@pytest.mark.parametrize("count", [0, 10, 3000])
def test_a_closed_store_ends_with_its_last_page_and_can_be_moved(tmp_path, count):
    content = entries(count, size=1000)
    with keystore.open(tmp_path / "é 中", sync=False) as db:
        db.update(content)
        with db.transaction() as txn:
            assert all(txn[key] == db[key] == content[key] for key in 3 * list(content))
        items = iter(db.items())
        assert dict(items) == content
        db.backup(tmp_path / "copy")
    assert spare_bytes(tmp_path / "é 中") == spare_bytes(tmp_path / "copy") == 0
    shutil.move(tmp_path / "é 中", tmp_path / "moved")
    assert contents(tmp_path / "moved") == content
    shutil.rmtree(tmp_path / "moved")


def test_a_store_that_was_read_through_many_objects_is_compacted(tmp_path):
    content = make(tmp_path, entries(5000, size=100))
    with keystore.open(tmp_path, sync=False) as db:
        other = db.table("other")
        for turn in range(3):
            with db.transaction() as txn:
                assert all(txn[key] == db[key] for key in content)
            other[b"turn"] = b"%d" % turn
            assert other[b"turn"] == b"%d" % turn
        before = folder.identify(tmp_path / "data.mdb")
        assert db.compact()
        assert folder.identify(tmp_path / "data.mdb") != before
        assert dict(db.items()) == content


def test_two_processes_grow_a_store_in_turn_under_an_old_reader(tmp_path):
    def batch(number):
        return entries(40 * number, seed=number, size=5000)

    def grow():
        with keystore.open(tmp_path, sync=False) as db:
            for number in (2, 4, 6):
                db.update(batch(number))
                yield len(db)

    first = make(tmp_path, batch(1))
    expected = dict(first)
    with keystore.open(tmp_path, sync=False) as db, db.transaction() as old, Child(grow) as child:
        for number in (2, 4, 6):
            expected |= batch(number)
            assert next(child) == len(expected)
            expected |= batch(number + 1)
            db.update(batch(number + 1))
        assert dict(old.items()) == first
    assert in_child(contents, tmp_path) == expected
    assert spare_bytes(tmp_path) < (tmp_path / "data.mdb").stat().st_size // 5


@pytest.mark.skipif(system.CAN_REPLACE_OPEN_FILES, reason="this system lets it happen")
def test_an_open_store_cannot_be_replaced_or_deleted(tmp_path):
    content = make(tmp_path / "live", entries(100))
    make(tmp_path / "new", {})
    with keystore.open(tmp_path / "live", readonly=True) as db:
        with pytest.raises(PermissionError):
            os.replace(tmp_path / "new" / "data.mdb", tmp_path / "live" / "data.mdb")
        with pytest.raises(PermissionError):
            os.remove(tmp_path / "live" / "data.mdb")
        assert dict(db.items()) == content
    with open(tmp_path / "live" / "data.mdb", "rb"), keystore.open(tmp_path / "live") as db:
        assert not db.compact()
        db[b"later"] = b""
    assert contents(tmp_path / "live") == content | {b"later": b""}


@pytest.mark.parametrize("end", ["db.close()", "del db", "pass"])
def test_a_temporary_store_is_removed_however_it_ends(end):
    program = f"import keystore; db = keystore.open(None); db[b'a'] = b''; print(db.path); {end}"
    path = subprocess.check_output([sys.executable, "-c", program], text=True).strip()
    assert "keystore-" in path and not os.path.exists(path)
