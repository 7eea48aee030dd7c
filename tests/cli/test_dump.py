import gzip
import json
import struct
import tempfile
import uuid
from datetime import timezone
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keystore
from keystore._types.tuples import pack
from keystore.codec import coder
from tests.cli.support import contents, create, files
from tests.types.test_tuples import tuples

any_text = st.text(st.characters() | st.sampled_from("\ud83d\ude00\udcff\r\n\u2028"))
any_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=5,
)
moments = st.tuples(st.dates(), st.datetimes(timezones=st.sampled_from([None, timezone.utc])))
KEYS = {
    "bytes": st.binary(),
    "str": any_text,
    "int": st.integers() | st.just(-(2**3000)),
    "tuple": tuples | moments,
}
VALUES = {
    "bytes": st.binary(),
    "str": any_text,
    "int": st.integers(-(2**63), 2**63 - 1),
    "json": any_json,
}

DUMP = """\
{"keystore_dump":1}
{"table":"","keys":"str","values":"bytes","key_codec":"context","value_codec":"none"}
{"key":"Ada","value":"1815"}
{"key":"Gödel","value_hex":"ff00"}
{"key_hex":"edb3bf","value":""}
{"table":"log","keys":"tuple","values":"json","key_codec":"alphabetic",\
"value_codec":"unequal-cost","value_codec_options":{"costs":[1,3]}}
{"key":[null,{"bytes":"00"},"a",[true],-1,1.0,{"float":"inf"},\
{"uuid":"00000000-0000-0000-0000-000000000001"}],"value":{"n":[1]}}
{"end":4}
"""


def everything(path):
    """Each table's options and entries, in a form that tells 1 from 1.0 and True."""
    with keystore.open(path, readonly=True) as store:
        tables = [store, *map(store.table, store.tables())]
        return [(table.name, table.options, repr(list(table.items()))) for table in tables]


def test_the_format_is_fixed_in_both_directions(cli):
    key = (None, b"\0", "a", (True,), -1, 1.0, float("inf"), uuid.UUID(int=1))
    with keystore.open("db", keys="str") as store:
        store.update({"Ada": b"1815", "Gödel": b"\xff\0", "\udcff": b""})
        codecs = {"key_codec": "alphabetic", "value_codec": coder("unequal-cost", costs=(1, 3))}
        store.table("log", keys="tuple", values="json", **codecs)[key] = {"n": [1]}
    assert cli("dump", "db") == DUMP
    cli("load", "copy", "-", input=DUMP)
    assert everything("copy") == everything("db")


@pytest.mark.parametrize("keys", KEYS)
@pytest.mark.parametrize("values", VALUES)
@settings(max_examples=10)
@given(data=st.data())
def test_load_restores_any_dump_exactly(cli, keys, values, data):
    pairs = data.draw(st.lists(st.tuples(KEYS[keys], VALUES[values])))
    with tempfile.TemporaryDirectory() as folder:
        original, copy = Path(folder, "original"), Path(folder, "copy")
        create(pairs, original, keys=keys, values=values)
        dump = cli("dump", original)
        for line in dump.split("\n")[:-1]:
            json.loads(line, parse_constant=pytest.fail)
        cli("load", copy, "-", input=dump)
        assert everything(copy) == everything(original)


def test_what_json_would_blur_survives(cli):
    (odd_nan,) = struct.unpack(">d", bytes.fromhex("fff8000000000123"))
    keys = [(odd_nan,), (float("nan"),), (-0.0,), (0.0,), (-(10**5000),), ("\ud83d\ude00",), ()]
    create([(key, "\ud83d\ude00") for key in keys], keys="tuple", values="str")
    cli("load", "copy", "-", input=cli("dump", "db"))
    with keystore.open("copy") as copy:  # a dict would take -0.0 and 0.0 for one key
        assert list(map(pack, copy)) == sorted(map(pack, keys))
    assert set(contents("copy").values()) == {"\ud83d\ude00"}


def test_empty_tables_are_restored_from_a_gzipped_dump(cli):
    with keystore.open("db", values="json") as store:
        store.table("é mpty", keys="tuple")
    Path("db.jsonl.gz").write_bytes(gzip.compress(cli("dump", "db").encode()))
    cli("load", "copy", "db.jsonl.gz")
    assert everything("copy") == everything("db")


def test_one_table_can_be_dumped_and_loaded_under_another_name(cli):
    cli("load", "db", "-", input=DUMP)
    cli("load", "db", "-", "--table", "copy", input=cli("dump", "db", "--table", "log"))
    assert contents(table="copy") == contents(table="log") != {}
    assert "several tables" in cli.fails("load", "db", "-", "--table", "all", input=DUMP)
    assert cli("tables", "db") == "copy\nlog\n"


@pytest.mark.parametrize("source", ["db", "db/data.mdb"])
def test_a_store_loads_straight_from_another(cli, source):
    cli("load", "db", "-", input=DUMP)
    cli("load", "copy", source)
    assert everything("copy") == everything("db")


@pytest.mark.parametrize("kept", range(1, DUMP.count("\n")))
def test_a_dump_that_was_cut_short_is_refused(cli, kept):
    start = "".join(DUMP.splitlines(keepends=True)[:kept])
    assert "cut short" in cli.fails("load", "db", "-", input=start)
    assert files() == []


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('dump":1', 'dump":3', "line 1: this release reads dumps of version 1 or 2, not 3"),
        ('"keys":"str"', '"keys":"set"', "line 2: unknown types"),
        ('"context"', '"CONTEXT"', "line 2: unknown key codec 'CONTEXT'"),
        ('"none"', '"gzip"', "line 2: unknown value_codec 'gzip'"),
        ('dump":1', 'dump":"1"', "line 1: this release reads dumps of version 1 or 2, not '1'"),
        ('"keys":"str",', "", "line 2: expected a table's line"),
        ('"Ada"', "7", "line 3: the key must be a JSON string"),
        (',"value":"1815"', "", "line 3: the entry has no value"),
        ('"ff00"', '"ff0"', "line 4: 'ff0' is not pairs of hexadecimal digits"),
        ('"edb3bf"', '"ff"', "line 5: b'\\xff' is not a packed str"),
        ('"bytes":"00"', '"set":"00"', "line 7: "),
        ('{"key":"Ada","value":"1815"}\n', "", "the dump has 3 entries, not 4"),
        ('{"end":4}\n', '{"end":4}\n' + DUMP, "line 9: there is more"),
    ],
)
def test_a_damaged_dump_names_the_line(cli, old, new, cause):
    assert cause in cli.fails("load", "db", "-", input=DUMP.replace(old, new))
    assert files() == []


def test_a_dump_is_never_converted_to_other_types(cli):
    create({b"a": b"1"})
    assert "cannot go into a table of bytes keys" in cli.fails("load", "db", "-", input=DUMP)
    assert contents() == {b"a": b"1"}
