import os
import random
import subprocess
import sys
from pathlib import Path

import fdb.tuple
import lmdb
import lmdb.verify
import pytest

import keystore
from keystore._cli.sources.detection import open_source
from keystore._cli.sources.layout import Layout
from keystore._storage import lmdb_file
from tests.cli.support import contents, create, files, read_plain, write_plain


def random_pairs(seed, count):
    rng = random.Random(seed)
    lengths = [0, 1, 48, 300, 5000]
    entries = {
        rng.randbytes(rng.choice([1, 8, 511])): rng.randbytes(rng.choice(lengths))
        for _ in range(count)
    }
    return sorted(entries.items())


@pytest.mark.parametrize("lib_version", [0, 1])
def test_a_database_survives_load_and_dump_byte_for_byte(cli, lib_version):
    # These entries have the size of a sub-database's record, and names close to one.
    lookalikes = [(b"users\0x", bytes(48)), (b"plain", bytes(48)), (b"plain\0", bytes(48))]
    tables = {
        None: sorted(random_pairs(0, 200) + lookalikes),
        b"users": random_pairs(1, 200),
        "éa".encode(): random_pairs(2, 3),
        b"\xff\xfe": random_pairs(3, 3),
        b"empty": [],
    }
    write_plain("plain", tables, lib_version=lib_version)
    before = Path("plain/data.mdb").read_bytes()
    cli("load", "db", "plain")
    cli("dump", "db", "--lmdb", "out")
    assert contents(table="users") == dict(tables[b"users"])
    assert read_plain("out", list(tables)[1:]) == tables
    assert Path("plain/data.mdb").read_bytes() == before


def test_the_output_grows_past_lmdbs_default_size(cli):
    pairs = [(b"%02d" % n, bytes([n]) * 1_000_000) for n in range(25)]
    create(pairs)
    cli("dump", "db", "--lmdb", "out")
    assert read_plain("out") == {None: pairs}


def test_a_single_file_database_loads_and_gains_no_lock_file(cli):
    write_plain("plain.mdb", {None: [(b"a", b"1")]}, subdir=False, lock=False)
    cli("load", "db", "plain.mdb", "--table", "t")
    assert contents(table="t") == {b"a": b"1"}
    assert files() == ["db", "plain.mdb"]


def test_typed_tables_leave_and_return_as_their_packed_bytes(cli):
    create({("é", 1): {"n": 1}}, keys="tuple", values="json")
    cli("dump", "db", "--lmdb", "out")
    assert read_plain("out") == {None: [(fdb.tuple.pack(("é", 1)), b'{"n":1}')]}
    cli("load", "copy", "out", "--key-type", "tuple", "--value-type", "json")
    assert contents("copy") == contents("db")


def test_bytes_that_do_not_fit_the_type_name_the_entry(cli):
    write_plain("plain", {b"t": [(b"a", b""), (b"\xff", b"")]})
    assert "table 't', entry 2" in cli.fails("load", "db", "plain", "--key-type", "str")


def test_several_values_for_one_key_are_refused(cli):
    write_plain("plain", {b"tags": [(b"a", b"1"), (b"a", b"2")]}, {"dupsort": True})
    assert "dupsort" in cli.fails("load", "db", "plain")
    assert files() == ["plain"]


def test_a_key_order_that_is_not_kept_is_reported(cli):
    write_plain("plain", {b"ids": [(bytes(8), b"1")]}, {"integerkey": True})
    assert "sort as bytes" in cli.run("load", "db", "plain").stderr
    assert contents(table="ids") == {bytes(8): b"1"}


def test_a_truncated_database_is_an_error_and_not_a_crash(cli):
    write_plain("plain", {None: random_pairs(0, 200)})
    os.truncate("plain/data.mdb", 5 * 4096)
    assert "truncated" in cli.fails("load", "db", "plain")


def test_a_folder_that_is_no_database_is_named(cli):
    Path("photos").mkdir()
    assert "photos is a folder" in cli.fails("load", "db", "photos")
    assert (files(), files("photos")) == (["photos"], [])


@pytest.mark.parametrize("key", [b"", b"x" * 512])
def test_a_key_that_lmdb_cannot_hold_leaves_no_output(cli, key):
    create({b"a": b"", key: b""})
    assert "1 to 511 bytes" in cli.fails("dump", "db", "--lmdb", "out")
    assert files() == ["db"]


def test_a_table_named_like_a_default_key_is_refused(cli):
    with keystore.open("db") as store:
        store[b"users"] = b"1"
        store.table("users")
    assert "both a table and a key" in cli.fails("dump", "db", "--lmdb", "out")
    cli("dump", "db", "--lmdb", "out", "--table", "")
    cli("dump", "db", "--lmdb", "other", "--table", "users")
    assert read_plain("out") == {None: [(b"users", b"1")]}


def test_a_stores_data_file_under_another_name_is_not_read_as_plain_lmdb(cli):
    create({b"a": b"1"})
    os.rename("db/data.mdb", "saved.mdb")
    assert "under the name data.mdb" in cli.fails("load", "copy", "saved.mdb")
    os.renames("saved.mdb", "folder/data.mdb")
    cli("load", "copy", "folder")
    assert contents("copy") == {b"a": b"1"}


def test_an_existing_database_is_never_overwritten(cli):
    create({b"a": b"1"})
    write_plain("plain", {None: [(b"mine", b"1")]})
    assert "already exists" in cli.fails("dump", "db", "--lmdb", "plain")
    cli.fails("load", "plain", "db")
    assert read_plain("plain") == {None: [(b"mine", b"1")]}


@pytest.mark.parametrize("key", [b"\x01", b"/keystore"])
def test_a_key_like_a_stores_does_not_make_a_database_one(cli, key):
    write_plain("plain", {None: [(key, b"one" * 50)]})
    cli("load", "db", "plain")
    assert contents() == {key: b"one" * 50}


def test_a_store_with_a_damaged_header_is_not_taken_for_plain_lmdb(cli):
    create({b"a": b"1"})
    data = Path("db/data.mdb")
    data.write_bytes(data.read_bytes().replace(b"\0keystore", b"\0keystone"))
    assert "header" in cli.fails("load", "copy", "db")
    data.write_bytes(b"")
    assert "truncated" in cli.fails("load", "copy", "db")


def test_sub_databases_can_be_chosen(cli):
    write_plain("plain", {None: [(b"m", b"0")], b"a": [(b"k", b"1")], b"b": [], b"c": []})
    cli("load", "db", "plain", "--from-table", "a", "--from-table", "c")
    assert (contents(), contents(table="a"), cli("tables", "db")) == ({}, {b"k": b"1"}, "a\nc\n")
    assert "--from-table" in cli.fails("load", "db", "plain", "--table", "main")
    cli("load", "db", "plain", "--table", "main", "--from-table", "")
    assert contents(table="main") == {b"m": b"0"}
    assert "no table named 'x' among '', 'a'" in cli.fails("load", "new", "plain", "--from-table=x")
    assert files() == ["db", "plain"]


def test_ints_leave_and_return_as_their_packed_bytes(cli):
    create({-(2**70): -1, 5: 2**63 - 1}, keys="int", values="int")
    cli("dump", "db", "--lmdb", "out")
    cli("load", "copy", "out", "--key-type", "int", "--value-type", "int")
    assert contents("copy") == contents("db")


@pytest.mark.parametrize("scratch_bytes", [100_000, 5_000_000])
def test_a_sound_file_that_ends_before_its_last_page_loads(cli, scratch_bytes):
    with lmdb.open("plain", 2**28, sync=False, lib_version=0) as env:
        for number in range(6):
            with env.begin(write=True) as txn:
                txn.put(b"%d" % number, b"v")
                if number > 3:
                    txn.put(b"scratch", bytes(scratch_bytes))
                    txn.delete(b"scratch")
        assert os.path.getsize("plain/data.mdb") < env.info()["last_pgno"] * env.stat()["psize"]
    cli("load", "db", "plain")
    assert len(contents()) == 6


@pytest.mark.parametrize("lib_version", [0, 1])
def test_a_cut_file_is_called_truncated_just_when_a_page_in_use_is_gone(cli, lib_version):
    with lmdb.open("plain", 2**28, sync=False, lib_version=lib_version) as env:
        page = env.stat()["psize"]
        with env.begin(write=True) as txn:
            txn.put(b"first", bytes(40 * page))
        for size in (1, 1, 1, 600 * page, *[1] * 4):  # the long value leaves the last pages free
            with env.begin(write=True) as txn:
                txn.put(b"first", bytes(size))
    data, verdicts = Path("plain/data.mdb"), []
    for pages in range(data.stat().st_size // page, 1, -7):
        os.truncate(data, pages * page)
        verdicts.append(lmdb_file.is_truncated(data))
        assert verdicts[-1] == bool(lmdb.verify.verify("plain"))
    assert verdicts[1] is False
    assert verdicts[-1] is True


WRITER = """
import lmdb, sys
with lmdb.open("plain", 2**28, sync=False, lock=sys.argv[1] != "ignores") as env:
    for generation in range(1000):
        with env.begin(write=True) as txn:
            for number in range(3000):
                txn.put(b"%04d" % number, b"%050d" % generation)
        print(flush=True)
        input()
"""


@pytest.mark.parametrize("lock_file", ["shared", "ignores", "deleted", "replaced", "read-only"])
def test_a_writer_that_overtakes_the_reading_never_tears_it(cli, monkeypatch, lock_file):
    write_plain("plain", {None: []})
    command = [sys.executable, "-c", WRITER, lock_file]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            if lock_file in ("deleted", "replaced"):
                os.remove("plain/lock.mdb")
            if lock_file == "replaced":
                Path("plain/lock.mdb").touch()
            if lock_file == "read-only":  # as root, a file's mode would not stop us
                monkeypatch.setattr(os, "access", lambda *_: False)
            with open_source("plain", Layout(), "") as source:
                pairs = next(source.parts()).pairs("bytes", "bytes")
                entries = [next(pairs)]
                os.write(writer.stdin.fileno(), b"\n" * 4)
                for _ in range(4):
                    writer.stdout.readline()
                if lock_file == "shared":
                    assert [value for _, value in (*entries, *pairs)] == [b"0" * 50] * 3000
                else:
                    with pytest.raises(keystore.Error, match="changed while it was being read"):
                        list(pairs)
        finally:
            writer.kill()


@pytest.mark.parametrize("command", ["load copy db", "analyze db"])
def test_a_store_is_never_opened_as_plain_lmdb(cli, monkeypatch, command):
    create({b"%06d" % number: os.urandom(200) for number in range(3000)})
    monkeypatch.setattr("keystore._cli.sources.detection.open_lmdb", pytest.fail)
    assert "3,000 rows" in cli(*command.split())
