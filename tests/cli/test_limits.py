"""Input past a limit is refused by name, in bounded memory, even if it never ends.

With KEYSTORE_FULL_LIMITS=1, values are also tried against the real limit of 1 GiB.
"""

import json
import os
import sys

import pytest

from keystore._cli.commands import entries
from keystore._cli.sources import delimited, json_records, lines, text
from tests.cli.support import files, loaded, refused, shell

ENDLESS = "tr '\\0' a < /dev/zero"
ROWS = "yes b,12345678901234567890"
MDB = r"VERSION=3\nformat=bytevalue\nHEADER=END\n "
DUMP = r'{"keystore_dump":1}\n{"key":"'

# What the input starts with, the command that writes its endless rest, the flags, and the line.
KEYS = {
    "line": (r"x\n", ENDLESS, "", 2),
    "null": (r"xy\0", ENDLESS, "--null", 2),
    "field": (r"v,k\n1,", ENDLESS, "--key k", 2),
    "open quote": (r'k,v\na,1\n"', ROWS, "--key k", 3),
    "JSON Lines": (r'{"k":"a"}\n{"k":"', ENDLESS, "--key k", 2),
    "JSON name": (r'{\n"', ENDLESS, "", 2),
    "JSON element": (r'[\n{"k":"', ENDLESS, "--key k", 2),
    "dump": (DUMP, ENDLESS, "", 2),
    "mdb_dump": (MDB, ENDLESS, "", 4),
}
VALUES = {
    "line": (r"x\nk\t", ENDLESS, "", 2),
    "field": (r"k,v\nk,", ENDLESS, "--key k --value v", 2),
    "open quote": (r'k,v\na,1\nb,"', ROWS, "--key k --value v", 3),
    "open quote of quotes": (r'k,v\na,"', "tr '\\0' '\"' < /dev/zero", "--key k --value v", 2),
    "JSON Lines": (r'{"k":"a","v":"', ENDLESS, "--key k", 1),
    "JSON member": (r'{\n"k":"', ENDLESS, "", 2),
}


def refusal(start, rest, flags):
    writer = f"(printf '{start}'; {rest}) 2> /dev/null"
    limit = "ulimit -v 2000000; " * (sys.platform == "linux")
    result = shell(f"{limit}{writer} | keystore load db - {flags}")
    assert (result.returncode, files()) == (1, [])
    return result.stderr


@pytest.mark.parametrize("case", KEYS)
def test_an_endless_key_is_refused(cli, case):
    *source, line = KEYS[case]
    assert f"line {line}: the key is over the limit of 65,535 bytes" in refusal(*source)


@pytest.mark.skipif(not os.environ.get("KEYSTORE_FULL_LIMITS"), reason="each writes 1 GiB")
@pytest.mark.parametrize("case", VALUES)
def test_an_endless_value_is_refused_before_memory_runs_out(cli, case):
    *source, line = VALUES[case]
    message = refusal(*source)
    assert f"line {line}: " in message
    assert "over the limit of 1,073,741,824 bytes" in message


LIMIT = 4_000_000


@pytest.fixture
def small_limit(monkeypatch):
    for module in (delimited, entries, json_records, lines, text):
        monkeypatch.setattr(module, "MAX_VALUE", LIMIT)


def quoted(value):
    return 'k,v\r\na,"' + value.replace('"', '""') + '"\r\nb,c\r\n'


FORMS = {
    "line": ("é", lambda value: f"a\t{value}\r\nb\tc\r\n", ""),
    "field": ("é", lambda value: f"k,v\na,{value}\nb,c", "--key k --value v"),
    "quoted line": ('é"', quoted, "--key k --value v"),
    "quoted lines": ('some "text"\r\n', quoted, "--key k --value v"),
    "JSON Lines": (
        'x"\\',
        lambda value: json.dumps({"k": "a", "v": value}) + '\n{"k":"b","v":"c"}',
        "--key k --value v",
    ),
    "JSON member": ('x"\\', lambda value: json.dumps({"a": value, "b": "c"}, indent=0), ""),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_long_value_loads_and_one_past_the_limit_does_not(cli, small_limit, form):
    unit, write, flags = FORMS[form]
    value = unit * (2_300_000 // len(unit.encode()))
    assert loaded(cli, write(value), flags)[0] == {"a": value, "b": "c"}
    assert "over the limit of 4,000,000 bytes" in refused(cli, write(value * 2), flags)


def test_the_limit_of_a_lines_value_is_exact(cli, small_limit):
    assert len(loaded(cli, f"key\t{'x' * LIMIT}\r\n")[0]["key"]) == LIMIT
    assert "line 1: the value is over" in refused(cli, f"key\t{'x' * LIMIT}x\n")


def test_a_quote_that_is_never_closed_names_its_line_and_the_flag(cli):
    data = 'k,v\na,"1\n' + f"b,{'2' * 100}\n" * 30_000
    message = refused(cli, data, "--key k --value v")
    assert "line 2: " in message
    assert "never closed" in message
    assert "--no-quotes" in message
    assert loaded(cli, data, "--key k --value v --no-quotes")[0]["a"] == '"1'


def test_lines_are_counted_through_a_long_quoted_field(cli):
    field = '"' + f"{'x' * 99}\n" * 30_000 + '"'
    assert "line 30003:" in refused(cli, f"k,v\na,{field}\nb\n", "--key k --value v")
    assert loaded(cli, f"k,v\na,{field}", "--key k --value v")[0] == {"a": field[1:-1]}


def test_a_value_on_standard_input_has_the_limit_too(cli, small_limit):
    assert "over the limit" in cli.fails("put", "db", "k", input="x" * (LIMIT + 1))
    assert files() == []
