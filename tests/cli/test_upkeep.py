import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

import keystore
from tests.cli.support import ENVIRONMENT, contents, create, urls

ENTRIES = {url: f"the page at {url}" for url in urls(5000)}


@pytest.fixture(autouse=True)
def db(cli):
    create(ENTRIES, keys="str", values="str")


def file_bytes(path="db"):
    return os.path.getsize(f"{path}/data.mdb")


def test_stats_count_the_bytes_that_went_in(cli):
    stats = json.loads(cli("stats", "db", "--json"))
    assert (stats["keys"], stats["key_codec"], stats["entries"]) == ("str", "context", 5000)
    assert stats["key_bytes"] == sum(map(len, ENTRIES))
    assert stats["value_bytes"] == sum(map(len, ENTRIES.values()))
    assert stats["file_bytes"] == file_bytes()
    assert stats["key_ratio"] == stats["key_bytes"] / stats["encoded_key_bytes"] > 2
    assert "5,000 entries" in cli("stats", "db")
    assert f"{stats['key_ratio']:.2f}" in cli("stats", "db")


def test_stats_describe_an_empty_named_table(cli):
    with keystore.open("db") as store:
        store.table("t", value_codec=keystore.codec.coder("length-restricted", ell=2))
    assert cli("tables", "db") == "t\n"
    assert "0 entries" in cli("stats", "db", "--table", "t")
    stats = json.loads(cli("stats", "db", "--table", "t", "--json"))
    assert stats["value_codec"] == "length-restricted"


def test_epochs_show_a_move_that_compact_finishes(cli):
    before = json.loads(cli("epochs", "db", "--json"))
    assert "have moved" in cli("epochs", "db", "--new")
    moving = json.loads(cli("epochs", "db", "--json"))
    assert [epoch["number"] for epoch in moving["epochs"]] == [before["epoch"], before["epoch"] + 1]
    assert moving["moved"] < 1
    cli("compact", "db")
    after = json.loads(cli("epochs", "db", "--json"))
    assert (after["moved"], len(after["epochs"])) == (1, 1)
    assert contents() == ENTRIES


def test_compact_changes_the_value_codec_and_shrinks_the_file(cli):
    before = file_bytes()
    assert "Compacted" in cli("compact", "db", "--value-codec", "dynamic")
    assert file_bytes() < before
    assert json.loads(cli("stats", "db", "--json"))["value_codec"] == "dynamic"
    assert contents() == ENTRIES


def test_compact_says_when_the_file_cannot_shrink(cli):
    holder = "import keystore; db = keystore.open('db'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "env": ENVIRONMENT}
    with subprocess.Popen([sys.executable, "-c", holder], **pipes) as other:
        other.stdout.readline()
        assert "cannot shrink" in cli("compact", "db")
        other.communicate(b"\n")


def test_backup_copies_and_never_overwrites(cli):
    cli("backup", "db", "copy")
    cli("delete", "db", urls(1)[0])
    cli.fails("backup", "db", "copy")
    assert contents("copy") == ENTRIES


def test_verify_passes_a_sound_store_and_finds_a_changed_byte(cli):
    assert "5,000 entries" in cli("verify", "db")
    path = Path("db/data.mdb")
    path.write_bytes(path.read_bytes().replace(b"the page", b"the cage", 1))
    assert "checksum" in cli.fails("verify", "db")


def test_verify_finds_damage_to_lmdbs_own_pages(cli):
    with open("db/data.mdb", "r+b") as file:
        file.seek(file_bytes() // 2 // 4096 * 4096)
        file.write(b"\xff" * 64)
    assert "page" in cli.fails("verify", "db")


def test_stats_give_an_overview_of_all_tables(cli):
    cli("put", "db", "k", "1", "--table", "ids", "--value-type", "int")
    lines = [line.split()[:4] for line in cli("stats", "db").splitlines()]
    assert ["(default)", "str", "str", "5,000"] in lines
    assert ["ids", "str", "int", "1"] in lines
    stats = json.loads(cli("stats", "db", "--json"))
    assert stats["entries"] == 5000
    assert [(it["table"], it["entries"]) for it in stats["tables"]] == [("", 5000), ("ids", 1)]
    assert "(default)" not in cli("stats", "db", "--table", "ids")


def test_drop_deletes_one_named_table(cli):
    cli("put", "db", "k", "v", "--table", "a")
    cli("put", "db", "k", "v", "--table", "b")
    assert "1 entry" in cli("drop", "db", "a")
    assert "no table named 'a'" in cli.fails("drop", "db", "a")
    assert "`keystore delete`" in cli.fails("drop", "db", "")
    assert (cli("tables", "db"), contents()) == ("b\n", ENTRIES)


def zero_a_page(value):
    data = bytearray(Path("db/data.mdb").read_bytes())
    start = data.index(value.encode()) // 4096 * 4096
    data[start : start + 4096] = bytes(4096)
    Path("db/data.mdb").write_bytes(data)


@pytest.mark.parametrize("command", ["verify db", "backup db copy", "load copy db", "compact db"])
def test_every_error_about_damage_names_salvage(cli, command):
    zero_a_page(ENTRIES[sorted(ENTRIES)[2000]])
    assert "`keystore salvage" in cli.fails(*command.split())


def test_salvage_reports_what_it_saved_and_lost(cli):
    lost_key = sorted(ENTRIES)[2000]
    zero_a_page(ENTRIES[lost_key])
    (table,) = json.loads(cli("salvage", "db", "new", "--json"))["tables"]
    (lost,) = table["lost"]
    assert lost["start"] < lost_key < lost["stop"] and not table["out_of_date"]
    kept = {key: ENTRIES[key] for key in ENTRIES if not lost["start"] < key < lost["stop"]}
    assert (table["saved"], table["recorded"], contents("new")) == (len(kept), 5000, kept)
    said = cli("salvage", "db", "again")
    assert f"{len(kept):,} saved of 5,000" in said and lost["start"] in said
    assert "not an empty folder" in cli.fails("salvage", "db", "new")
