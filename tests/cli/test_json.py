import json
import random
import re
import tracemalloc
from pathlib import Path

import pytest

from keystore._cli.sources import unpacking
from keystore._cli.sources.detection import open_source
from keystore._cli.sources.layout import Layout
from tests.cli.support import contents, create, loaded, refused


def random_json(rng, depth=0):
    kind = rng.randrange(4 if depth > 2 else 6)
    text = "".join(rng.choices('a"\\[]{},: \né😀', k=rng.randrange(12)))
    if kind == 4:
        return [random_json(rng, depth + 1) for _ in range(rng.randrange(4))]
    if kind == 5:
        return {f"{text}{n}": random_json(rng, depth + 1) for n in range(rng.randrange(4))}
    number = rng.choice([rng.randrange(-(10**25), 10**25), rng.random() * 1e-7])
    return [rng.choice([None, True, False]), number, text, text + "\ud83d"][kind]


@pytest.mark.parametrize("chunk", [1, 7, 1 << 16])
@pytest.mark.parametrize("indent", [None, 1])
def test_a_document_gives_what_json_loads_gives_wherever_blocks_end(
    cli, monkeypatch, chunk, indent
):
    monkeypatch.setattr(unpacking, "CHUNK", chunk)
    monkeypatch.setattr("keystore._cli.sources.text.LONG", 100)
    monkeypatch.setattr("keystore._cli.sources.text._MIN_START", 1)
    rng = random.Random(chunk)
    members = {f'k"{number}': random_json(rng) for number in range(300)}
    assert loaded(cli, json.dumps(members, indent=indent), "--format json")[0] == members
    records = [{"k": key, "v": value} for key, value in members.items()]
    text = json.dumps(records, indent=indent)
    assert loaded(cli, text, "--key k --value v --format json")[0] == members


@pytest.mark.parametrize("name", ["in.json", "in.txt"])
@pytest.mark.parametrize("indent", [None, 2])
@pytest.mark.parametrize(
    ("document", "flags", "expected"),
    [
        ({"a": 1, "b": [2]}, "", {"a": 1, "b": [2]}),
        ({"a": {"n": 1}}, "--value n --value-type int", {"a": 1}),
        ({"id": "a", "n": 1}, "--key id", {"a": {"id": "a", "n": 1}}),
        ([{"id": 7, "n": 1}], "--key id --value n --key-type int", {7: 1}),
        ([{"id": 7, "k": "a", "n": 1}], "--key k --key id --value n", {("a", 7): 1}),
        ([["a", 1], ["b", 2]], "--key 1 --value 2", {"a": 1, "b": 2}),
        ([], "--key id", {}),
    ],
)
def test_a_document_is_known_by_its_content(cli, name, indent, document, flags, expected):
    assert loaded(cli, json.dumps(document, indent=indent), flags, name)[0] == expected


def test_the_files_name_settles_what_one_line_is(cli):
    assert loaded(cli, '["a","b"]', name="in.json")[0] == {"a": "", "b": ""}
    assert "--key" in refused(cli, '{"id":"a"}\n', name="in.jsonl")
    assert len(loaded(cli, '{"id":"a"}\n{"id":"b"}\n', "--key id", "in.json")[0]) == 2


def test_lines_that_start_with_a_bracket_stay_lines(cli):
    for text in ("[\n]\na\n", "[2024-01-01] up\n[2024-01-02] down\n", "{a}\n", '["a"]\tb\n'):
        assert len(loaded(cli, text)[0]) == text.count("\n")
    create({}, "tuples", keys="tuple", values="str")
    cli("load", "tuples", "-", input='["a",1]\n')
    assert contents("tuples") == {("a", 1): ""}


@pytest.mark.parametrize("name", ["in.json", "in.txt"])
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ('{\n"a": 1,\n}', 3),
        ('{\n"a": 1\n"b": 2}', 3),
        ('{\n"a": [1,\n2,\n]}', 4),
        ('{\n"a": 01}', 2),
        ('{\r\n"a": [\r\n1],\r\n"b": NaN}', 4),
        ('{\n"a": 1e999}', 2),
        ('{\n"a": 1', 2),
        ('{\n"a": "b', 2),
        ('{\n"a": 1}\nx', 3),
        ('[\n"a",\n]', 3),
        ('{"a": 1, "b', 1),
    ],
)
def test_a_broken_document_names_the_line(cli, name, text, line):
    assert f"line {line}:" in refused(cli, text, name=name)


def test_a_fault_is_reported_without_reading_on_to_its_members_end(cli):
    data = b'{\n"a": [1 2,\n' + b"3,\n" * 500_000 + b"\xff"
    assert re.search("line 2: .* is not valid JSON", refused(cli, data))


def test_a_document_is_streamed(cli):
    Path("in.json").write_text(json.dumps([{"k": "a", "v": "x" * 1000}] * 20_000))
    tracemalloc.start()
    with open_source("in.json", Layout(key=("k",)), "") as source:
        count = sum(1 for _ in next(source.parts()).pairs("str", "json"))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert count == 20_000
    assert peak < 10_000_000


@pytest.mark.parametrize("form", ["%s\n", "[%s]"])
def test_whatever_is_shallow_enough_to_load_is_dumped_and_restored(cli, form):
    def record(depth):
        return form % ('{"k":"a","v":' + "[" * (depth - 1) + "]" * (depth - 1) + "}")

    assert "limit of 900 levels" in refused(cli, record(901), "--key k")
    cli("load", "db", "-", "--key", "k", input=record(900))
    cli("load", "copy", "-", input=cli("dump", "db"))
    assert cli("get", "copy", "a").count("[") == 899


def test_a_dump_of_a_value_deeper_than_the_limit_is_restored(cli):
    create({"a": 0}, keys="str", values="json")
    dump = cli("dump", "db").replace('"value":0', '"value":' + "[" * 995 + "]" * 995)
    cli("load", "copy", "-", input=dump)
    assert cli("dump", "copy") == dump
