import json
import random
import shlex
import tracemalloc
from pathlib import Path

import pytest

from keystore._cli.sources import unpacking
from keystore._cli.sources.detection import open_source
from keystore._cli.sources.layout import Layout
from tests.cli.support import loaded, refused
from tests.cli.test_json import random_json

ROWS = [{"id": "a", "n": 1}, {"id": "b", "n": 2}]
BY_ID = {row["id"]: row for row in ROWS}


@pytest.mark.parametrize("name", ["in.json", "in.geojson", "in.jsonl"])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    ("document", "flags", "expected"),
    [
        ({"type": "x", "features": ROWS, "bbox": [1]}, "features --key id", BY_ID),
        ({"a": 1, "data": {"items": ROWS}}, "data.items --key id --value n", {"a": 1, "b": 2}),
        ({"a": {"c": 1}, "a.b": ROWS}, "a.b --key id", BY_ID),
        ([{"page": 1}, ROWS], "2 --key id", BY_ID),
        ({"rates": {"EUR": 1.5}}, "rates", {"EUR": 1.5}),
        ({"users": {"x": ROWS[0]}}, "users --key id", {"a": ROWS[0]}),
        ({"names": ["a", "b"]}, "names", {"a": "", "b": ""}),
        ({"rows": []}, "rows --key id", {}),
    ],
)
def test_records_are_found_within_a_document(cli, name, indent, document, flags, expected):
    text = json.dumps(document, indent=indent)
    assert loaded(cli, text, f"--records {flags}", name)[0] == expected


def test_each_of_several_documents_gives_its_records(cli):
    pages = "".join(json.dumps({"rows": [row]}) + "\n" for row in ROWS)
    assert loaded(cli, pages, "--records rows --key id")[0] == BY_ID
    assert "line 3" in refused(cli, pages + '{"error":1}', "--records rows --key id")


@pytest.mark.parametrize("chunk", [1, 7, 1 << 16])
def test_what_surrounds_the_records_is_passed_over_wherever_blocks_end(cli, monkeypatch, chunk):
    monkeypatch.setattr(unpacking, "CHUNK", chunk)
    monkeypatch.setattr("keystore._cli.sources.text.LONG", 100)
    monkeypatch.setattr("keystore._cli.sources.text._MIN_START", 1)
    rng = random.Random(chunk)
    noise = [random_json(rng) for _ in range(100)]
    text = json.dumps({"a": noise, "in": {"b": noise, "rows": ROWS}, "z": noise}, indent=1)
    assert loaded(cli, text, "--records in.rows --key id")[0] == BY_ID
    assert f"line {text.count(chr(10)) + 1}:" in refused(
        cli, text[:-1], "--records in.rows --key id"
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            '{"data":{"list":[],"n":0},"z":1}',
            "no 'data.rows'; the nearest are 'data.list', 'data.n'",
        ),
        ("", "is empty"),
        ('{"data":null}', "the nearest are 'data'"),
        ('{"data":{"rows":7}}', "is '7', not an array"),
        ('{"data":{"rows":[]},"data.rows":[]}', "twice"),
        ('{"x":[1,\n,2],"data":{"rows":[]}}', "line 2: not valid JSON"),
        ('{"data":{"rows":[]}} x', "not valid JSON"),
    ],
)
def test_a_path_that_leads_to_no_records_is_explained(cli, text, message):
    assert message in refused(cli, text, "--records data.rows --key id")


def test_records_apply_only_to_json(cli):
    assert "does not apply" in refused(cli, "id\na\n", "--records rows --key id", status=2)


def test_records_and_their_surroundings_are_streamed(cli):
    rows = [{"k": "a", "v": "x" * 1000}] * 15_000
    Path("in.json").write_text(json.dumps({"other": {"rows": rows}, "rows": rows}))
    tracemalloc.start()
    with open_source("in.json", Layout(key=("k",), records="rows"), "") as source:
        count = sum(1 for _ in next(source.parts()).pairs("str", "json"))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == len(rows)
    assert peak < 10_000_000


@pytest.mark.parametrize("indent", [None, 2])
def test_without_the_flag_the_path_is_suggested(cli, indent):
    document = {"links": [{"to": "x"}] * 3, "the data": {"rows": ROWS}}
    flag = "--records 'the data.rows'"
    assert refused(cli, json.dumps(document, indent=indent), "--key id").endswith(flag)
    assert loaded(cli, json.dumps(document), f"--key id {flag}")[0] == BY_ID
    assert flag in loaded(cli, json.dumps({"id": "all", **document}, indent=indent), "--key id")[1]
    assert "--records rows and --key" in loaded(cli, json.dumps({"rows": ROWS}, indent=indent))[1]


@pytest.mark.parametrize(
    ("record", "path"),
    [
        ({"_id": {"$oid": "k"}}, "_id.$oid"),
        ({"a": {"b": "other"}, "a.b": "k"}, "a.b"),
        ({"a.b": {"c": "k"}, "a": {"b": {"c": "other"}}}, "a.b.c"),
        ({"a.b": {}, "a": {"b.c": "k"}}, "a.b.c"),
        ({"Tags": [{"name": "k"}]}, "tags.1.name"),
        ([{"id": "k"}], "1.id"),
    ],
)
def test_a_key_or_value_may_be_a_path(cli, record, path):
    flags = f"--key {shlex.quote(path)} --value {shlex.quote(path)} --format jsonl"
    assert loaded(cli, json.dumps(record), flags)[0] == {"k": "k"}


def test_a_path_that_breaks_off_says_where(cli):
    message = refused(cli, '{"a":{"x":1}}', "--key a.b")
    assert "within 'a', there is no field 'b' among 'x'" in message


@pytest.mark.parametrize("flags", ["", "--key-type str"])
def test_a_key_that_is_an_object_suggests_a_path(cli, flags):
    assert "--key '_id.$oid'" in refused(cli, '{"_id":{"$oid":"k"}}', f"--key _id {flags}")
