"""Backups, compaction, and giving space back."""

import os

import lmdb
import pytest

import keystore
from keystore._admin import copy
from keystore._storage import folder

from ..store.processes import Child, churn, contents, entries, files, in_child, isolated, make


def everything(path):
    folder.check_pages(path)
    with keystore.open(path, readonly=True) as db:
        db.verify()
        tables = [db, *map(db.table, db.tables())]
        return {table.name: (table.options, dict(table.items())) for table in tables}


def size(path):
    return (path / "data.mdb").stat().st_size


@pytest.fixture
def thinned(tmp_path):
    """A store that has lost nine in ten of its entries, and what it holds."""
    content = make(tmp_path / "db", entries(10_000, size=40))
    kept = dict(sorted(content.items())[::10])
    with keystore.open(tmp_path / "db", sync=False) as db, db.transaction(write=True) as txn:
        for key in content.keys() - kept:
            del txn[key]
    return tmp_path / "db", kept


def test_a_backup_holds_all_tables_in_mid_move_over_many_commits(tmp_path, monkeypatch):
    monkeypatch.setattr(copy, "_BATCH", 10_000)
    monkeypatch.setattr(copy, "_COMMIT", 30_000)
    with keystore.open(tmp_path / "db", sync=False, value_codec="dynamic") as db:
        db.update(entries(3000) | entries(20, seed=1, size=9000))
        db.table("empty", keys="tuple")
        db.table("ages", keys="str", values="json").update({"Ada": 36, "x" * 2000: None})
        db.new_epoch()
        db[b"moves some"] = b""
        assert 0 < db.stats().moved < 1
        db.backup(tmp_path / "new" / "copy")
    assert os.listdir(tmp_path / "new" / "copy") == ["data.mdb"]
    assert everything(tmp_path / "new" / "copy") == everything(tmp_path / "db")


def test_a_backup_is_one_snapshot_while_others_write(thinned, tmp_path):
    path, content = thinned
    reports = []

    def progress(done, total):
        reports.append((done, total))
        in_child(churn, db, content)

    with keystore.open(path, sync=False) as db:
        db.backup(tmp_path / "copy", progress=progress)
    assert contents(tmp_path / "copy") == content
    assert reports[-1] == (1000, 1000)


def test_a_backup_overwrites_nothing(thinned, tmp_path):
    path, _ = thinned
    make(tmp_path / "store", {b"a": b"1"})
    (tmp_path / "file").write_text("mine")
    with keystore.open(path) as db:
        before = files(tmp_path / "store")
        for target in (tmp_path / "store", tmp_path / "file", tmp_path, path):
            with pytest.raises(keystore.Error, match="overwrites nothing"):
                db.backup(target)
        assert files(tmp_path / "store") == before
        late = tmp_path / "late"
        with pytest.raises(keystore.Error, match="overwrites nothing"):
            db.backup(late, progress=lambda *_: make(late, {b"late": b""}))
    assert (tmp_path / "file").read_text() == "mine"
    assert contents(late) == {b"late": b""}


def test_a_second_backup_to_one_folder_fails_and_spares_the_first(thinned, tmp_path):
    path, content = thinned

    def again(*progress):
        with pytest.raises(keystore.Error, match=r"under way|overwrites nothing"):
            db.backup(tmp_path / "copy")

    with keystore.open(path) as db:
        db.backup(tmp_path / "copy", progress=again)
    assert contents(tmp_path / "copy") == content


def test_compact_alone_shrinks_the_file_to_the_size_of_a_fresh_load(thinned, tmp_path):
    path, content = thinned
    (path / "data.mdb").chmod(0o640)
    before, mode = size(path), (path / "data.mdb").stat().st_mode
    with keystore.open(path) as db, keystore.open(path, readonly=True) as twin:
        assert db.compact()
        assert size(path) < before / 5
        make(tmp_path / "fresh", content)
        assert size(path) <= size(tmp_path / "fresh")
        db[b"later"] = b""
        assert dict(twin.items()) == content | {b"later": b""}
    assert (path / "data.mdb").stat().st_mode == mode
    assert sorted(os.listdir(path)) == ["data.mdb", "lock.mdb"]
    assert everything(path)[""][1] == content | {b"later": b""}


def keep_open(path):
    with keystore.open(path) as db:
        yield
        db[b"later"] = b""
        yield


def keep_open_in_lmdb(path):
    with lmdb.open(str(path), readonly=True):
        yield


@pytest.mark.parametrize("user", [keep_open, keep_open_in_lmdb])
def test_compact_says_that_it_cannot_shrink_beside_another_process(thinned, user):
    path, content = thinned
    inode = (path / "data.mdb").stat().st_ino
    with Child(user, path) as child:
        next(child)
        with keystore.open(path) as db:
            assert db.compact() is False
            assert (path / "data.mdb").stat().st_ino == inode
            next(child)
            assert dict(db.items()) == content | ({b"later": b""} if user is keep_open else {})
            db.verify()


def test_compact_says_that_it_cannot_shrink_under_an_open_iterator(thinned):
    path, content = thinned
    with keystore.open(path) as db:
        items = iter(db.items())
        assert db.compact() is False
        assert dict(items) == content
        assert db.compact() is True


@pytest.mark.parametrize("writer", ["process", "handle"])
def test_a_write_during_the_copy_is_kept_and_the_copy_is_not(thinned, writer):
    path, content = thinned

    def write(*progress):
        if (path / "copy.tmp").exists():
            late = {b"late": b""}
            content.update(in_child(make, path, late) if writer == "process" else make(path, late))

    with keystore.open(path) as db:
        assert db.compact(progress=write) is False
    assert b"late" in content
    assert contents(path) == content


def test_a_child_that_inherited_the_store_follows_it_to_its_new_file(thinned):
    path, content = thinned

    def idle():
        yield
        db[b"child"] = b""
        yield

    with keystore.open(path) as db, Child(idle) as child:
        next(child)
        assert db.compact()
        next(child)
        assert dict(db.items()) == content | {b"child": b""}


@isolated
def test_processes_that_write_and_compact_at_once_lose_nothing(tmp_path):
    content = make(tmp_path, entries(200))

    def work(number):
        shrunk = 0
        for i in range(12):
            with keystore.open(tmp_path, sync=False) as db:
                db[b"%d.%d" % (number, i)] = b""
                shrunk += db.compact()
        return shrunk

    with Child(work, 0) as first, Child(work, 1) as second:
        next(first), next(second)
    written = [b"%d.%d" % (number, i) for number in range(2) for i in range(12)]
    assert contents(tmp_path) == content | dict.fromkeys(written, b"")


@pytest.mark.parametrize("value_size", [40, 5000])
def test_the_space_of_deleted_entries_is_used_again(tmp_path, value_size):
    sizes = []
    with keystore.open(tmp_path, sync=False) as db:
        for turn in range(10):
            batch = entries(200_000 // value_size, turn, value_size)
            db.update(batch)
            with db.transaction(write=True) as txn:
                for key in sorted(batch)[1:]:
                    del txn[key]
            sizes.append(size(tmp_path))
        assert len(db) == 10
    assert sizes[-1] < 1.5 * sizes[2]


def test_compact_removes_the_bytes_of_deleted_values_from_the_file(tmp_path):
    secret = b"a value to forget"
    make(tmp_path, entries(500) | {b"small": secret, b"large": secret * 500})
    with keystore.open(tmp_path) as db:
        del db[b"small"], db[b"large"]
        assert secret in (tmp_path / "data.mdb").read_bytes()
        assert db.compact()
    assert secret not in (tmp_path / "data.mdb").read_bytes()


def test_a_new_epoch_and_a_compaction_remove_what_a_snapshot_knew_of_deleted_keys(tmp_path):
    secret = b"a-name-to-forget/"

    def bytes_to_spell_it():
        with db.transaction() as txn:
            snapshots = txn._view.new.epoch.snapshots
            assert snapshots.keys.to_bytes() in (tmp_path / "data.mdb").read_bytes()
            return len(snapshots.keys.encode(secret)), snapshots.keys.to_bytes()

    with keystore.open(tmp_path, sync=False) as db:
        db.update({b"#%d" % n: b"" for n in range(5000)} | {secret * n: b"" for n in range(1, 40)})
        db.range(prefix=secret).delete()
        size, old = bytes_to_spell_it()
        assert size < len(secret) // 2
        db.new_epoch()
        assert db.compact()
        assert bytes_to_spell_it()[0] >= len(secret)
    assert old not in (tmp_path / "data.mdb").read_bytes()
