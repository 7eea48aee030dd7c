"""Compaction, backups and the lock file keep a store's owner, permissions and links."""

import os
import stat
import struct
import tempfile
from pathlib import Path

import pytest

import keystore

from ..store.processes import IS_ROOT, contents, entries, in_child, make

OWNER, MEMBER, STRANGER, GROUP = 61001, 61002, 61003, 61000
ACL = "system.posix_acl_access"

needs_root = pytest.mark.skipif(not IS_ROOT, reason="acts as other users")


@pytest.fixture
def path():
    """A store in a folder that other users can reach, as they cannot pytest's own."""
    with tempfile.TemporaryDirectory() as parent:
        os.chmod(parent, 0o777)
        make(Path(parent, "db"), entries(100))
        with keystore.open(Path(parent, "db")) as db:
            db.compact()  # imports what it needs, while we may still read Python's own files
        yield Path(parent, "db")


def share(path, mode=0o660):
    for file in (path, *path.iterdir()):
        os.chown(file, OWNER, GROUP)
        file.chmod(mode | (mode & 0o444) >> 2 if file.is_dir() else mode)


def as_user(user, action, groups=(GROUP,)):
    def run():
        os.setgroups(groups)
        os.setgid(user)
        os.setuid(user)
        return action()

    return in_child(run)


def identity(file):
    status = file.stat()
    names = os.listxattr(file) if hasattr(os, "listxattr") else []
    attributes = {name: os.getxattr(file, name) for name in names}
    return status.st_uid, status.st_gid, stat.S_IMODE(status.st_mode), attributes


def set_attribute(file, name, value):
    try:
        os.setxattr(file, name, value)
    except (AttributeError, OSError):
        pytest.skip(f"{name} cannot be set here")


def access_list(user, rights):
    """Linux's form of user::rw-, user:`user`:`rights`, group::---, mask::rw-, other::---."""
    rows = [(1, 6, -1), (2, rights, user), (4, 0, -1), (0x10, 6, -1), (0x20, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *row) for row in rows)


def compact(path):
    with keystore.open(path) as db:
        return db.compact()


def back_up(path, name="copy", **options):
    with keystore.open(path, readonly=True) as db:
        db.backup(path.with_name(name), **options)
    return path.with_name(name)


@needs_root
@pytest.mark.parametrize(("user", "shrinks"), [(0, True), (OWNER, True), (MEMBER, False)])
def test_compact_keeps_the_owner_and_group_or_says_that_it_cannot(path, user, shrinks):
    share(path)
    before = identity(path / "data.mdb")
    assert as_user(user, lambda: compact(path)) is shrinks
    assert identity(path / "data.mdb") == before
    assert sorted(os.listdir(path)) == ["data.mdb", "lock.mdb"]
    as_user(OWNER, lambda: make(path, {b"still mine": b""}))


@needs_root
def test_compact_says_that_it_cannot_shrink_in_a_folder_that_it_may_not_write_to(path):
    share(path)
    path.chmod(0o550)
    assert as_user(OWNER, lambda: compact(path)) is False


def test_compact_and_backup_keep_an_access_list_and_other_attributes(path):
    set_attribute(path / "data.mdb", ACL, access_list(STRANGER, 4))
    set_attribute(path / "data.mdb", "user.origin", b"nightly")
    before = identity(path / "data.mdb")
    assert compact(path)
    assert identity(path / "data.mdb") == identity(back_up(path) / "data.mdb") == before


def test_a_copy_does_not_take_on_the_default_access_list_of_its_folder(path):
    (path / "data.mdb").chmod(0o640)
    for folder in (path, path.parent):
        set_attribute(folder, "system.posix_acl_default", access_list(STRANGER, 6))
    before = identity(path / "data.mdb")
    assert compact(path)
    assert identity(path / "data.mdb") == identity(back_up(path) / "data.mdb") == before


@pytest.mark.parametrize("kind", ["hard", "symbolic"])
def test_compact_breaks_no_link(path, kind):
    other = path.with_name("elsewhere")
    if kind == "hard":
        os.link(path / "data.mdb", other)
    else:
        (path / "data.mdb").rename(other)
        (path / "data.mdb").symlink_to(other)
    assert compact(path) is False
    make(path, {b"later": b""})
    assert (path / "data.mdb").samefile(other)


def test_a_link_to_a_missing_data_file_is_not_replaced_by_an_empty_store(tmp_path):
    (tmp_path / "data.mdb").symlink_to(tmp_path / "unmounted")
    with pytest.raises(keystore.Error, match="link to a file that is missing"):
        keystore.open(tmp_path)


def test_a_backup_is_as_private_as_its_store_and_so_is_its_draft(path):
    (path / "data.mdb").chmod(0o640)
    path.chmod(0o750)
    modes = set()

    def look(*progress):
        if (draft := path.with_name("copy") / "copy.tmp").exists():
            modes.add(identity(draft)[2])

    copy = back_up(path, progress=look)
    assert modes == {0o700}
    assert identity(copy) == identity(path)
    assert identity(copy / "data.mdb") == identity(path / "data.mdb")


def test_a_backup_into_an_open_folder_is_as_private_as_the_stores_folder_made_it(path):
    (path / "data.mdb").chmod(0o644)
    path.chmod(0o700)
    path.with_name("copy").mkdir(0o755)
    assert identity(back_up(path) / "data.mdb")[2] == 0o600


@needs_root
@pytest.mark.parametrize(
    ("user", "groups", "mode", "expected"),
    [
        (0, [], 0o640, (OWNER, GROUP, 0o640)),
        (MEMBER, [GROUP], 0o640, (MEMBER, GROUP, 0o640)),
        (OWNER, [], 0o640, (OWNER, OWNER, 0o600)),
        (STRANGER, [], 0o604, (STRANGER, STRANGER, 0o600)),  # the group was denied
        (STRANGER, [], 0o444, (STRANGER, STRANGER, 0o644)),
    ],
)
def test_a_backup_by_any_user_lets_no_more_users_read(path, user, groups, mode, expected):
    share(path, mode)
    copy = as_user(user, lambda: back_up(path), groups)
    assert identity(copy / "data.mdb")[:3] == expected


@needs_root
@pytest.mark.parametrize("readonly", [True, False])
@pytest.mark.parametrize("user", [0, MEMBER])
def test_no_visitor_leaves_a_lock_file_that_locks_the_owner_out(path, user, readonly):
    share(path)
    (path / "lock.mdb").unlink()
    as_user(user, lambda: keystore.open(path, readonly=readonly).close())
    as_user(OWNER, lambda: make(path, {b"still mine": b""}))
    assert b"still mine" in contents(path)
