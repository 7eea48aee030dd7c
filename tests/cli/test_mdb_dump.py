import random
import shutil
import struct
import subprocess
from pathlib import Path

import pytest

from tests.cli.support import contents, create, loaded, refused, write_plain

needs_mdb_dump = pytest.mark.skipif(not shutil.which("mdb_dump"), reason="needs LMDB's tools")


def printable(data):
    return "".join(
        "\\\\" if byte == 92 else chr(byte) if 32 <= byte < 127 else f"\\{byte:02x}"
        for byte in data
    )


def section(pairs, *settings, form="bytevalue"):
    """What mdb_dump writes for one database."""
    show = printable if form == "print" else bytes.hex
    data = [f" {show(item)}" for pair in pairs for item in pair]
    lines = [
        "VERSION=3",
        f"format={form}",
        *settings,
        "type=btree",
        "HEADER=END",
        *data,
        "DATA=END",
    ]
    return "".join(f"{line}\n" for line in lines)


def random_entries(seed, without=b""):
    rng = random.Random(seed)
    items = [rng.randbytes(rng.choice([0, 2, 48])).replace(without, b"") for _ in range(400)]
    return {b"k" + key: value for key, value in zip(items[::2], items[1::2], strict=True)}


@pytest.mark.parametrize("form", ["bytevalue", "print"])
@pytest.mark.parametrize("flags", ["", "--binary"])
def test_both_forms_load_with_their_sub_databases(cli, form, flags):
    main, fruit = random_entries(0), random_entries(1) | {b"DATA=END": b"\\41 "}
    dump = section(main.items(), form=form) + section(fruit.items(), "database=é f", form=form)
    assert loaded(cli, dump + section([], "database=empty", form=form), flags)[0] == main
    assert contents(table="é f") == fruit
    assert cli("tables", "db") == "empty\né f\n"


@needs_mdb_dump
@pytest.mark.parametrize("form", [(), ("-p",)])
def test_the_real_tools_output_loads(cli, form):
    tables = {name: random_entries(seed, b"\\") for seed, name in enumerate([None, b"a", b"b"])}
    pairs = {name: entries.items() for name, entries in tables.items()}
    write_plain("plain", pairs | {b"empty": []}, lib_version=0)
    main, subs = (subprocess.check_output(["mdb_dump", *form, *a, "plain"]) for a in ([], ["-a"]))
    entries, notes = loaded(cli, main)
    assert entries == tables[None]
    assert "`mdb_dump -a`" in notes
    entries, notes = loaded(cli, main + subs)
    assert [entries, contents(table="a"), contents(table="b")] == list(tables.values())
    assert "`mdb_dump -a`" not in notes


@needs_mdb_dump
def test_a_dump_of_a_stores_own_file_is_refused(cli):
    create({b"a": b"1"}, "store")
    assert "store's folder" in refused(cli, subprocess.check_output(["mdb_dump", "store"]))


def test_a_dump_that_only_names_sub_databases_is_refused(cli):
    descriptor = struct.pack("=IHH5Q", 0, 0, 1, 0, 1, 0, 2, 3)
    assert "`mdb_dump -a`" in refused(cli, section([(b"fruit", descriptor)]))
    assert loaded(cli, section([(b"zeros", bytes(48))]))[0] == {b"zeros": bytes(48)}


@pytest.mark.parametrize("text", ["back\\slash", "end\\", "\\41"])
def test_a_backslash_that_an_old_version_left_unescaped_is_refused(cli, text):
    dump = section([(b"k", b"VALUE")], form="print").replace("VALUE", text)
    message = refused(cli, dump)
    assert "line 6" in message
    assert "without -p" in message


@pytest.mark.parametrize("kept", range(2, 9))
def test_a_dump_that_was_cut_short_is_refused(cli, kept):
    lines = section([(b"a", b"1"), (b"b", b"2")]).splitlines(keepends=True)
    assert "cut short" in refused(cli, "".join(lines[:kept]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (" 31\n", "", "line 8: expected a space and a value"),
        (" 31", " 3", "line 6: '3' is not pairs"),
        (" 62", " 61", "line 8: the key b'a' has several values"),
        ("btree", "recno", "type='recno'"),
        ("\n", " \n", "line 1: spaces were added"),
        ("DATA=END\n", "DATA=END\nmore\n", "line 10: expected a line of mdb_dump's header"),
    ],
)
def test_a_damaged_dump_names_the_line(cli, old, new, cause):
    assert cause in refused(cli, section([(b"a", b"1"), (b"b", b"2")]).replace(old, new))


def test_sub_databases_can_be_chosen(cli):
    tags = section([(b"a", b"1"), (b"a", b"2")], "database=tags", "dupsort=1")
    ids = section([(bytes(8), b"1")], "database=ids", "integerkey=1")
    assert "--from-table" in refused(cli, tags + ids)
    assert "sort as bytes" in loaded(cli, tags + ids, "--from-table ids --table t")[1]
    assert contents(table="t") == {bytes(8): b"1"}
    assert "1 row read" in cli("analyze", Path("in.txt"), "--from-table", "ids")
