import uuid

import pytest

import keystore
from tests.cli.support import contents, create, files

FRUIT = {"apple": "1", "apricot": "2", "banana": "3", "cherry": ""}


@pytest.fixture
def fruit(cli):
    create(FRUIT, keys="str", values="str")


@pytest.mark.parametrize(
    ("flags", "keys"),
    [
        ("", "apple apricot banana cherry"),
        ("--prefix ap", "apple apricot"),
        ("--start apricot --stop cherry", "apricot banana"),
        ("--prefix ap --start apq", "apricot"),
        ("--stop=", ""),
        ("--prefix z", ""),
    ],
)
def test_scan_and_count_select_a_range(cli, fruit, flags, keys):
    flags, keys = flags.split(), keys.split()
    assert cli("scan", "db", *flags) == "".join(f"{key}\t{FRUIT[key]}\n" for key in keys)
    assert cli("scan", "db", *flags, "--keys-only", "--reverse").split() == keys[::-1]
    assert cli("scan", "db", *flags, "--keys-only", "--limit", 1).split() == keys[:1]
    assert cli("scan", "db", *flags, "--limit", 0) == ""
    assert cli("count", "db", *flags) == f"{len(keys)}\n"


def test_get_prints_the_value_and_a_missing_key_has_its_own_status(cli, fruit):
    assert cli("get", "db", "banana") == "3\n"
    assert cli("get", "db", "cherry") == "\n"
    assert "'fig'" in cli.fails("get", "db", "fig", status=3)


def test_put_creates_stores_and_tables(cli):
    cli("put", "db", "é", "1")
    cli("put", "db", "é", "2")
    cli("put", "db", "--table", "t", "--", "-k", "-v")
    cli("put", "db", "--table", "raw", "--hex", "00ff", "")
    assert contents() == {"é": "2"}
    assert contents(table="t") == {"-k": "-v"}
    assert contents(table="raw") == {b"\0\xff": b""}
    assert cli("get", "db", "--table", "t", "--", "-k") == "-v\n"


@pytest.mark.parametrize("args", [("--hex", "0g", "00"), ("x" * 70_000, "v")])
def test_a_failed_put_leaves_no_store(cli, args):
    cli.fails("put", "db", *args)
    assert files() == []


def test_delete_removes_all_of_its_keys_or_none(cli, fruit):
    assert "nothing was deleted" in cli.fails("delete", "db", "apple", "fig", status=3)
    assert contents() == FRUIT
    cli("delete", "db", "apple", "cherry", "apple")
    assert list(contents()) == ["apricot", "banana"]


def test_table_selects_the_table_to_change(cli, fruit):
    with keystore.open("db") as store:
        store.table("t", keys="str", values="str").update(FRUIT)
    cli("delete", "db", "apple", "--table", "t")
    assert (cli("count", "db"), cli("count", "db", "--table", "t")) == ("4\n", "3\n")
    assert cli("scan", "db", "--table", "t", "--limit", 1) == "apricot\t2\n"


def test_bytes_pass_through_a_pipe_unchanged_or_as_hex(cli):
    create({b"\0a": b"\x1b\xff", b"\xe9": b"1"})
    assert cli.run("scan", "db").stdout_bytes == b"\0a\t\x1b\xff\n\xe9\t1\n"
    assert cli("get", "db", "\udce9") == "1\n"
    assert cli("scan", "db", "--hex", "--prefix", "00") == "0061\t1bff\n"


def test_hex_is_refused_where_there_are_no_bytes(cli, fruit):
    assert "str keys" in cli.fails("get", "db", "--hex", "00")


def test_lone_surrogates_are_printed(cli):
    create({"\ud800": "", "caf\udce9": ""}, keys="str", values="str")
    assert cli.run("scan", "db", "--keys-only").stdout_bytes == b"caf\xe9\n\\ud800\n"


def test_tuples_and_json_are_written_as_json(cli):
    create({("user", 420): 0, ("user\0",): 0}, keys="tuple", values="json")
    key = '["user",42,{"bytes":"ff"},{"uuid":"00000000-0000-0000-0000-000000000007"}]'
    cli("put", "db", key, '{"name": "Zoë"}')
    assert contents()["user", 42, b"\xff", uuid.UUID(int=7)] == {"name": "Zoë"}
    assert cli("scan", "db", "--prefix", '["user", 42]') == key + '\t{"name":"Zoë"}\n'
    assert cli("count", "db", "--prefix", '"user"') == "2\n"
    assert "JSON array" in cli.fails("get", "db", "user")
    assert "not valid JSON" in cli.fails("put", "db", "[1]", "Zoë")


@pytest.mark.parametrize("command", ["scan", "count", "stats"])
def test_an_empty_default_table_points_to_the_named_ones(cli, command):
    cli("put", "db", "k", "v", "--table", "t")
    assert "--table" in cli.run(command, "db").stderr
    assert cli.run(command, "db", "--table", "t").stderr == ""
    cli("put", "db", "k", "v")
    assert cli.run(command, "db").stderr == ""
