import json
import uuid
from datetime import date, datetime, timezone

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


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--prefix ap", "banana cherry"),
        ("--start apricot --stop cherry", "apple cherry"),
        ("--prefix z", "apple apricot banana cherry"),
    ],
)
def test_delete_takes_a_range(cli, fruit, flags, kept):
    assert f"Deleted {4 - len(kept.split())} " in cli("delete", "db", *flags.split())
    assert list(contents()) == kept.split()


@pytest.mark.parametrize("args", [(), ("apple", "--prefix", "b")])
def test_delete_needs_either_keys_or_a_range(cli, fruit, args):
    cli.fails("delete", "db", *args, status=2)
    assert contents() == FRUIT


def test_a_value_comes_exactly_from_standard_input(cli):
    cli("put", "db", "a", input="é\r\n\n")
    cli("put", "db", "b", "-", input="unread")
    assert contents() == {"a": "é\r\n\n", "b": "-"}
    cli("put", "db", "k", "--table", "raw", "--value-type", "bytes", input=b"\0\xff\n")
    cli("put", "db", "hex", "--table", "raw", "--hex", input="00ff\n")
    assert contents(table="raw") == {"k": b"\0\xff\n", "hex": b"\0\xff"}


def test_scan_prints_json_that_keeps_any_bytes(cli):
    create({"a\tb\n": b"\xff", "c": b"1"}, keys="str")
    lines = cli("scan", "db", "--json").splitlines()
    assert list(map(json.loads, lines)) == [
        {"key": "a\tb\n", "value_hex": "ff"},
        {"key": "c", "value": "1"},
    ]
    assert cli("scan", "db", "--json", "--keys-only", "--reverse", "--limit", 1) == '{"key":"c"}\n'


def test_ints_work_in_every_command(cli):
    cli("put", "db", "--key-type", "int", "--value-type", "int", "--", "-10", "-1")
    cli("put", "db", "10", input="7\n")
    cli("put", "db", "9", "0")
    cli("put", "db", hex(2**20_000), "1")
    assert contents() == {-10: -1, 9: 0, 10: 7, 2**20_000: 1}
    assert cli("scan", "db") == f"-10\t-1\n9\t0\n10\t7\n{2**20_000:#x}\t1\n"
    assert cli("scan", "db", "--json", "--limit", 1) == '{"key":-10,"value":-1}\n'
    assert cli("get", "db", "10") == "7\n"
    assert "4 rows" in cli("analyze", "db")
    assert "not a whole number" in cli.fails("get", "db", "1.0")
    assert "--start and --stop" in cli.fails("count", "db", "--prefix", "1")
    assert cli("count", "db", "--start", "0", "--stop", "10") == "1\n"
    cli("delete", "db", "--start", "10")
    assert list(contents()) == [-10, 9]


def test_dates_in_tuples_are_written_in_iso_form(cli):
    create({}, keys="tuple", values="str")
    key = '[{"date":"2024-02-29"},{"datetime":"2024-01-01T00:00:00.000001"},{"datetime":"%s"}]'
    cli("put", "db", key % "2024-01-01T01:00:00+01:00", "v")
    instant = datetime(2024, 1, 1, tzinfo=timezone.utc)
    assert contents() == {(date(2024, 2, 29), datetime(2024, 1, 1, microsecond=1), instant): "v"}
    assert cli("get", "db", key % "2024-01-01T00:00:00Z") == "v\n"
    shown = cli("scan", "db", "--keys-only", "--prefix", '{"date":"2024-02-29"}')
    assert shown == key % "2024-01-01T00:00:00+00:00" + "\n"
    assert "not a tuple element" in cli.fails("get", "db", '{"date":"2023-02-29"}')


def test_messages_name_flags_and_commands_and_not_python(cli, fruit):
    assert "has --key-type 'str', not 'int'" in cli.fails(
        "put", "db", "1", "2", "--key-type", "int"
    )
    load = ("load", "db", "-", "--value-codec", "dynamic")
    assert "`keystore compact --value-codec` changes it" in cli.fails(*load, input="a\n")
    cli("compact", "db", "--value-codec", "dynamic")
    cli(*load, input="a\n")
