"""Input that allows two readings, or none: the message names flags, and following them works."""

import codecs
import re

import pytest

from tests.cli.support import files, loaded, refused

STRAY = 'id\tname\tsize\na\t"Open\t1\nb\tPlain\t2\nc\tDisc 7"\t3\n'
URLS = "http://a/?q=1,2\nhttp://a/?q=3,4\nhttp://b/\n"
SCORES = "who,score\nann,1\nbob,2\n"
SIZES = {"a": "1", "b": "2", "c": "3"}

# The input, the flags, what the message says, and what each flag that it names then gives.
STOPS = {
    "stray quotes": (
        STRAY,
        "--key id --value size",
        "line 2",
        {"--no-quotes": SIZES, "--quotes": {"a": "3"}},
    ),
    "stray quotes in CSV": (
        STRAY.replace("\t", ","),
        "--key id --value size",
        "line 2",
        {"--no-quotes": SIZES},
    ),
    "stray quotes without a header": (
        STRAY.partition("\n")[2],
        "--key 1 --value 3",
        "line 1",
        {"--no-quotes": SIZES},
    ),
    "stray quotes in different columns": (
        'k\tv\tw\na\t1\t"x\nb"\t2\ty\n',
        "--key k --value v",
        "line 2",
        {"--no-quotes": {"a": "1", 'b"': "2"}},
    ),
    "stray quotes in one row": (
        'k\tv\tw\na\t"x\ty"\n',
        "--key k --value v",
        "line 2",
        {"--no-quotes": {"a": '"x'}, "--quotes": {"a": "x\ty"}},
    ),
    "stray quotes in one column": (
        'k\n"a\nb"\n',
        "--key k",
        "line 2",
        {"--no-quotes": {'"a': "", 'b"': ""}, "--quotes": {"a\nb": ""}},
    ),
    "an open quote": ('k,v\n"a,1\n', "--key k", "line 2", {"--no-quotes": {'"a': ""}}),
    "commas in some lines": (
        URLS,
        "--key 1",
        "line 3",
        {
            "--delimiter tab": dict.fromkeys(URLS.split(), ""),
            "--delimiter ','": {"http://a/?q=1": "", "http://a/?q=3": "", "http://b/": ""},
        },
    ),
    "uneven commas in every line": (
        "a,1\nb,2,x\n",
        "--key 1",
        "line 2",
        {"--delimiter ','": {"a": "", "b": ""}, "--delimiter tab": {"a,1": "", "b,2,x": ""}},
    ),
    "a wider row far down": (
        "a,1\n" * 200 + "b,2,x\n",
        "--key 1 --value 2",
        "line 201",
        {"--delimiter ','": {"a": "1", "b": "2"}},
    ),
    "two delimiters": (
        "a;1,5\nb;2,5\n",
        "--key 1 --value 2",
        "could be",
        {"--delimiter ';'": {"a": "1,5", "b": "2,5"}, "--delimiter ','": {"a;1": "5", "b;2": "5"}},
    ),
    "spaces": ("a 1\nb  2\n c 3 \n", "--key 1 --value 2", "1 field", {"--delimiter ' '": SIZES}),
    "colons": ("a:1\nb:2\nc:3\n", "--key 1 --value 2", "1 field", {"--delimiter ':'": SIZES}),
    "spaces in a header": (
        "k v\na 1\n",
        "--key k --value v",
        "no column 'k'",
        {"--delimiter ' '": {"a": "1"}},
    ),
    "words above numbers": (
        SCORES,
        "--key 1 --value 2",
        "line 1 looks like a header",
        {
            "--header": {"ann": "1", "bob": "2"},
            "--no-header": {"who": "score", "ann": "1", "bob": "2"},
        },
    ),
    "data above the header": (
        "zoe,9\n" + SCORES,
        "--key who",
        "line 1 looks like data",
        {"--skip 1": {"ann": "", "bob": ""}},
    ),
    "data above the header of one column": (
        "a\nb\nwho\nc\n",
        "--key who",
        "line 1 looks like data",
        {"--skip 2": {"c": ""}},
    ),
    "a title above numbered columns": (
        "Sizes\na\t1\nb\t2\nc\t3\n",
        "--key 1 --value 2",
        "line 1",
        {"--skip 1": SIZES},
    ),
    "a title above numbered columns of CSV": (
        "Sizes\nof 2024\n\na,1\nb,2\nc,3\n",
        "--key 1 --value 2",
        "line 1",
        {"--skip 3": SIZES},
    ),
    "NUL after each key": (
        "dir\0dir/a\tb\0dir/c\nd\0",
        "",
        "NUL",
        {"--null": {"dir": "", "dir/a\tb": "", "dir/c\nd": ""}},
    ),
    "NUL after each key of bytes": (
        b"dir\0dir/\xff\0",
        "--binary",
        "no line feeds",
        {"--null": {b"dir": b"", b"dir/\xff": b""}},
    ),
    "NUL after each key of bytes, and a line feed in one": (
        b"a\0b\nc\0",
        "--binary",
        "line feeds",
        {"--null": {b"a": b"", b"b\nc": b""}, "--raw": {b"a\0b": b"", b"c\0": b""}},
    ),
    "NUL in one key": (b"a\0b\0", "--binary", "one key", {"--raw": {b"a\0b\0": b""}}),
    "NUL in binary lines": (b"\0\1\0\2\0\n", "", "NUL", {"--raw": {b"\0\1\0\2\0": b""}}),
    "not UTF-8": (
        b"a\n\xe9\n",
        "",
        "line 2",
        {"--encoding cp1252": {"a": "", "é": ""}, "--binary": {b"a": b"", b"\xe9": b""}},
    ),
    **{
        encoding: (
            "ab\né\n".encode(encoding),
            "",
            "NUL",
            {f"--encoding {encoding}": {"ab": "", "é": ""}},
        )
        for encoding in ("utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be")
    },
    "one flat array": (
        '["a","b"]\n',
        "",
        "one JSON array",
        {"--format json": {"a": "", "b": ""}, "--format lines": {'["a","b"]': ""}},
    ),
    "lines that start like JSON": (
        '{"a":\nb\n',
        "",
        "not valid JSON",
        {"--format lines": {'{"a":': "", "b": ""}},
    ),
    "lines that start like an array": (
        '["a"\nb\n',
        "",
        "not valid JSON",
        {"--format lines": {'["a"': "", "b": ""}},
    ),
    "NaN": (
        '{"k":"a","v":1}\n{"k":"b","v":NaN}\n',
        "--key k --value v",
        "line 2: .*NaN",
        {"--value-type str": {"a": "1", "b": "NaN"}},
    ),
    "keys of two types": (
        '{"k":"a","v":0}\n{"k":1,"v":0}\n',
        "--key k --value v",
        "line 2",
        {"--key-type str": {"a": 0, "1": 0}, "--key-type tuple": {("a",): 0, (1,): 0}},
    ),
}


@pytest.mark.parametrize("case", STOPS)
def test_a_load_stops_and_each_flag_that_it_names_works(cli, case):
    data, flags, cause, ways_on = STOPS[case]
    message = refused(cli, data, flags)
    assert re.search(cause, message)
    for advice, expected in ways_on.items():
        assert advice in message
        assert loaded(cli, data, f"{flags} {advice}")[0] == expected


# The input, the flags, what the message advises, the flags that follow it, and what they give.
CHANGES = [
    (
        SCORES,
        "--key who,score",
        "repeat --key",
        "--key who --key score",
        {("ann", "1"), ("bob", "2")},
    ),
    ("a,b\n", "--key k", "by number", "--key 1 --value 2", {"a"}),
    ("a,b\n", "--key a --no-header", "by number", "--key 1 --no-header", {"a"}),
    ("k,k\na,b\n", "--key k", "--header, and .* by number", "--header --key 2", {"b"}),
    ("a\nb\n", "--null", "leave out --null", "", {"a", "b"}),
    ("a,b\n", "--format csv", "--format lines", "--format lines", {"a,b"}),
    ('[{"k":"a"}]', "", "with --key", "--key k", {"a"}),
    ('[["a",1]]', "--key k", "by number", "--key 1", {"a"}),
    ('[{"k":"a"}]', "--key k --format jsonl", "--format json", "--key k --format json", {"a"}),
    ('{\n"k":"a"}\n{\n"k":"b"}', "", "pass --key", "--key k", {"a", "b"}),
    ('[\n"a"]', "--row", "leave out --value and --row", "", {"a"}),
]


@pytest.mark.parametrize(("data", "flags", "advice", "followed", "keys"), CHANGES)
def test_advice_to_change_the_flags_works(cli, data, flags, advice, followed, keys):
    assert re.search(advice, refused(cli, data, flags))
    assert set(loaded(cli, data, followed)[0]) == keys


def test_flags_that_would_be_refused_or_ignored_are_not_advised(cli):
    assert "--binary" not in refused(cli, b"k\n\xe9\n", "--key k")
    assert "--encoding" not in refused(cli, codecs.BOM_UTF8 + b"\xe9\n")
    assert not re.search("--binary|--encoding", refused(cli, "tree\0tree/a\0"))
    assert "in quotes" not in refused(cli, "k,v\na,1,2\n", "--key k --no-quotes")


# The input, the flags, the entries, what a note says, the flags that follow it, and their entries.
NOTES = {
    "quotes": (
        'a\t1\n"a"\t2\n',
        "--key 1 --value 2",
        {"a": "2"},
        "line 2: the quotes .* --no-quotes",
        "--key 1 --value 2 --no-quotes",
        {"a": "1", '"a"': "2"},
    ),
    "columns left out": (
        "k,v\na,1\n",
        "--key k",
        {"a": ""},
        r"left out \('v'\): --row",
        "--key k --row",
        {"a": {"k": "a", "v": "1"}},
    ),
    "fields left out": (
        '{"k":"a","v":1,"w":2}\n',
        "--key k --value v",
        {"a": 1},
        "left out: --row",
        "--key k --row",
        {"a": {"k": "a", "v": 1, "w": 2}},
    ),
    "a delimiter": (
        "a,b\n",
        "--key 1",
        {"a": ""},
        "the delimiter is ',' .--delimiter",
        "--key 1 --delimiter tab",
        {"a,b": ""},
    ),
    "no header": (
        "k\tv\na\tb\n",
        "--key 1 --value 2",
        {"k": "v", "a": "b"},
        "no header .--header",
        "--key 1 --value 2 --header",
        {"a": "b"},
    ),
    "a title as wide as the rows": (
        "Sizes,\na,b\n",
        "--key 1 --value 2",
        {"Sizes": "", "a": "b"},
        "title, pass --skip 1",
        "--key 1 --value 2 --skip 1",
        {"a": "b"},
    ),
    "spaces after the delimiter": (
        "a, 1\nb, 2\n",
        "--key 1 --value 2",
        {"a": "1", "b": "2"},
        "--delimiter.*spaces after a delimiter are skipped",
        "--key 1 --value 2 --delimiter ,",
        {"a": " 1", "b": " 2"},
    ),
    "an array on each line": (
        "[1]\n[2]\n",
        "--key 1",
        {(1,): [1], (2,): [2]},
        "JSON array on each line .--format tsv",
        "--key 1 --format tsv",
        {"[1]": "", "[2]": ""},
    ),
    "a table read as lines": (
        "group\ttitle\n0\ta\n0\tb\n",
        "",
        {"group": "title", "0": "b"},
        "looks like a table.*--key",
        "--key title --value group",
        {"a": "0", "b": "0"},
    ),
}


@pytest.mark.parametrize("case", NOTES)
def test_a_guess_is_noted_and_the_note_shows_the_other_reading(cli, case):
    data, flags, expected, note, followed, otherwise = NOTES[case]
    entries, notes = loaded(cli, data, flags)
    assert entries == expected
    assert re.search(note, notes)
    entries, notes = loaded(cli, data, followed)
    assert entries == otherwise
    assert not re.search(note, notes)


@pytest.mark.parametrize(
    ("data", "given", "advised"),
    [
        ("Łódź".encode(), "cp1252", "utf-8"),
        (b"a\x81\xe9b", "windows-1252", "latin-1"),
        (b"G\xf6del", "UTF8", "cp1252"),
    ],
)
def test_the_advice_for_a_wrong_encoding_is_another_that_works(cli, data, given, advised):
    assert refused(cli, data, f"--encoding {given}").endswith(f"--encoding {advised}")
    assert list(loaded(cli, data, f"--encoding {advised}")[0]) == [data.decode(advised)]


@pytest.mark.parametrize("command", [("backup", "db", "-"), ("dump", "db", "--lmdb", "-")])
def test_a_database_cannot_be_written_to_a_pipe(cli, command):
    loaded(cli, "a\n")
    assert "standard output" in cli.fails(*command, status=2)
    assert files() == ["db", "in.txt"]
