import math
import struct
from datetime import datetime, timezone

import msgpack
import pytest

from keystore._types.options import VALUE_TYPES
from tests.cli.support import contents, create, loaded, refused

NOON = datetime(2024, 5, 1, 12, tzinfo=timezone.utc)
(ODD_NAN,) = struct.unpack(">d", bytes.fromhex("fff8000000000123"))
FLOATS = [0.1, -0.0, 3.0, 5e-324, math.inf, math.nan, ODD_NAN]
RECORDS = [*FLOATS, {"a": b"\xff", 1: NOON}, {"$bytes": "00"}, "\ud800", msgpack.ExtType(5, b"x")]


@pytest.mark.parametrize(("kind", "values"), [("float", FLOATS), ("msgpack", RECORDS)])
def test_a_dump_restores_every_bit(cli, kind, values):
    create(enumerate(values), keys="int", values=kind)
    cli("load", "copy", "-", input=cli("dump", "db"))
    pack = VALUE_TYPES[kind].pack
    assert list(map(pack, contents("copy").values())) == list(map(pack, values))


@pytest.mark.parametrize(
    ("kind", "text", "value"),
    [
        ("float", "1e-07", 1e-7),
        ("float", "inf", math.inf),
        ("msgpack", '{"a":{"$bytes":"ff"}}', {"a": b"\xff"}),
        ("msgpack", '{"$map":[[1,{"$datetime":"2024-05-01T12:00:00+00:00"}]]}', {1: NOON}),
    ],
)
def test_put_and_get_write_a_value_alike(cli, kind, text, value):
    cli("put", "db", "k", text, "--value-type", kind)
    assert contents() == {"k": value}
    assert cli("get", "db", "k") == text + "\n"


@pytest.mark.parametrize("bad", ["1,5", "", "1_0", "1e999", "0x10"])
def test_floats_are_read_strictly(cli, bad):
    assert "line 2" in refused(cli, f"a\t.5\nb\t{bad}\n", "--value-type float")


def test_json_records_load_into_msgpack_as_they_are(cli):
    text = '{"k":"a","v":"text"}\n{"k":"b","v":{"$bytes":1}}\n'
    entries, _ = loaded(cli, text, "--key k --value v --value-type msgpack")
    assert entries == {"a": "text", "b": {"$bytes": 1}}
