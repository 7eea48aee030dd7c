import codecs
import gzip
import json
import re
from pathlib import Path

import pytest

import keystore
from tests.cli.support import contents, create, files

PEOPLE = {"Ada Lovelace": "1815", "Gödel, Kurt": "1906", ' say "hi"; ': "1.50", "007": ""}
LINES = "".join(f"{key}\t{value}\n" for key, value in PEOPLE.items())
CSV = (
    'name,city,year\nAda Lovelace,London,1815\n"Gödel, Kurt",Brno,1906\n'
    '" say ""hi""; ",Rome,1.50\n007,London,\n'
)
JSONL = "".join(
    json.dumps({"name": key, "year": value}, ensure_ascii=False) + "\n"
    for key, value in PEOPLE.items()
)
COLUMNS = ("--key", "name", "--value", "year")

SAVED_AS = {
    "clean": str.encode,
    "utf-8 mark": lambda text: text.encode("utf-8-sig"),
    "utf-16 le": lambda text: codecs.BOM_UTF16_LE + text.encode("utf-16-le"),
    "utf-16 be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "mixed ends": lambda text: text.replace("\n", "\r\n", 2).encode(),
    "no last newline": lambda text: text[:-1].encode(),
    "empty rows": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}
FORMATS = {"in.txt": (LINES, ()), "in.csv": (CSV, COLUMNS), "in.jsonl": (JSONL, COLUMNS)}


def with_delimiter(delimiter):
    return CSV.replace(",", delimiter).replace(f"Gödel{delimiter}", "Gödel,")


TABLES = {
    "semicolons": with_delimiter(";"),
    "tabs": with_delimiter("\t"),
    "bars": with_delimiter("|"),
    "space after commas": with_delimiter(", "),
    "quoted header": CSV.replace("name,city,year", '"name","city","year"'),
    "title": "People of note\n\n" + CSV,
    "title with a quote": '"People, 12" and more\n' + CSV,
    "title with an open quote": '"People\n' + CSV,
    "title that names the columns": "Name,Year,\n" + CSV,
    "separator line": "sep=;\n" + with_delimiter(";"),
    "header in another case": CSV.replace("name,city,year", "NAME ,City,Year"),
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "rows of delimiters": CSV + ",,\n  \n,,\n",
}


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("form", SAVED_AS)
def test_a_file_loads_the_same_however_it_was_saved(cli, name, form):
    text, flags = FORMATS[name]
    Path(name).write_bytes(SAVED_AS[form](text))
    cli("load", "db", name, *flags)
    cli("load", "piped", "-", *flags, input=SAVED_AS[form](text))
    assert contents("db") == contents("piped") == PEOPLE


@pytest.mark.parametrize("name", ["in.csv", "in.TSV", "in.txt"])
@pytest.mark.parametrize("form", TABLES)
def test_a_table_loads_the_same_however_it_is_laid_out(cli, form, name):
    Path(name).write_bytes(TABLES[form].encode())
    cli("load", "db", name, *COLUMNS)
    assert contents() == PEOPLE


def test_skipping_a_title_is_reported(cli):
    result = cli.run("load", "db", "-", *COLUMNS, input=TABLES["title"])
    assert "the header is on line 3" in result.stderr


def test_a_row_that_repeats_a_column_name_is_not_the_header(cli):
    cli("load", "db", "-", "--key", "word", input=",word\n0,a\n1,word\n2,b\n")
    assert contents() == {"a": "", "word": "", "b": ""}


@pytest.mark.parametrize("delimiter", ",;\t")
def test_columns_by_number_need_no_header(cli, delimiter):
    rows = with_delimiter(delimiter).partition("\n")[2]
    cli("load", "db", "-", "--key", "1", "--value", "3", input=rows)
    assert contents() == PEOPLE


def test_quoted_fields_keep_line_breaks_and_may_be_long(cli):
    cli("load", "db", "-", *COLUMNS, input=f'name,year\n"a\r\nb\n",{"x" * 200_000}\n')
    assert contents() == {"a\r\nb\n": "x" * 200_000}


def test_no_quotes_keeps_quotes(cli):
    text = 'name\tyear\n"Weird" Al\t1959\n"Heroes"\t1977\n'
    assert "--no-quotes" in cli.fails("load", "db", "-", *COLUMNS, input=text)
    cli("load", "db", "-", *COLUMNS, "--no-quotes", input=text)
    assert contents() == {'"Weird" Al': "1959", '"Heroes"': "1977"}


def test_plain_keys_stay_exactly_as_they_are(cli):
    keys = ['{"a": 1}', '"q"', '"open', "a,b;c", " a ", " ", "#", "é", "e\u0301", "1.0", "a\0b"]
    keys += ["a\x0bb\x0cc\x1cd\x85e\u2028f", "\ufeffa", "\\n"]
    cli("load", "db", "-", input="\n".join(keys))
    assert cli("scan", "db", "--keys-only") == "".join(key + "\n" for key in sorted(keys))


def test_the_value_is_everything_after_the_first_tab(cli):
    cli("load", "db", "-", input="a\tb\tc\t\n\tof the empty key\n\t\t\n")
    assert contents() == {"a": "b\tc\t", "": "of the empty key"}


def test_binary_takes_lines_as_raw_bytes(cli):
    cli("load", "db", "-", "--binary", input=b"\xff\xfea\r\n\n\0\0\0\0\t\xe9\nb\rc")
    assert contents() == {b"\xff\xfea\r": b"", b"\0\0\0\0": b"\xe9", b"b\rc": b""}


@pytest.mark.parametrize("before", [1, 5000])
def test_a_legacy_code_page_names_the_line_and_the_flag(cli, before):
    data = b"plain\n" * before + "Gödel\n".encode("cp1252")
    message = cli.fails("load", "db", "-", input=data)
    assert f"line {before + 1}:" in message
    assert "--encoding" in message
    cli("load", "db", "-", "--encoding", "cp1252", input=data)
    assert contents() == {"plain": "", "Gödel": ""}


def test_utf16_without_a_mark_is_not_misread(cli):
    data = "Ада\nБорис\n".encode("utf-16-le")  # noqa: RUF001
    assert "--encoding utf-16-le" in cli.fails("load", "db", "-", input=data)
    cli("load", "db", "-", "--encoding", "utf-16-le", input=data)
    assert "Борис" in contents()


def test_rows_and_duplicates_are_reported_and_the_last_value_wins(cli):
    output = cli("load", "db", "-", input="a\t1\nb\t2\n\na\t3\n")
    assert "3 rows" in output
    assert "2 keys, 1 duplicate" in output
    assert contents() == {"a": "3", "b": "2"}


def test_an_empty_file_gives_an_empty_store(cli):
    assert "0 rows" in cli("load", "db", "-", input="")
    assert contents() == {}


def test_json_lines_keep_the_whole_record_by_default(cli):
    cli("load", "db", "-", "--key", "ID", input='{"id": "a", "n": [1, null]}\n')
    assert contents() == {"a": {"id": "a", "n": [1, None]}}


def test_json_keys_that_are_not_strings_keep_their_type(cli):
    text = '{"id": 10, "v": 1}\n{"id": 9, "v": 2}\n'
    cli("load", "db", "-", "--key", "id", "--value", "v", input=text + '{"id": ["a", 1], "v": 3}')
    assert list(contents().items()) == [(("a", 1), 3), ((9,), 2), ((10,), 1)]
    types = ("--key-type", "str", "--value-type", "bytes")
    cli("load", "digits", "-", "--key", "id", "--value", "v", *types, input=text)
    assert contents("digits") == {"10": b"1", "9": b"2"}


def test_an_existing_table_decides_the_types(cli):
    create({(0,): None}, keys="tuple", values="json")
    cli("load", "db", "-", input='["a", 1]\t{"n": 2}\n')
    assert contents() == {("a", 1): {"n": 2}, (0,): None}


def test_flags_set_the_options_of_a_new_table_and_cannot_change_them(cli):
    flags = ("--key-type", "bytes", "--key-codec", "alphabetic", "--value-codec", "dynamic")
    cli("load", "db", "-", "--table", "t", *flags, input="a\tb\n")
    with keystore.open("db") as store:
        assert list(store.table("t").options.values()) == ["bytes", "str", "alphabetic", "dynamic"]
    assert "bytes" in cli.fails("load", "db", "-", "--table", "t", "--key-type", "str", input="c\n")
    assert contents(table="t") == {b"a": "b"}


BAD_INPUT = [
    ("a\nb\n" + "x" * 65_536 + "\nc\n", (), "line 3: .*65,?535"),
    ("a\n".encode("utf-16") + b"\0", (), "line 2: .*UTF-16"),
    (gzip.compress(b"a\n" * 50_000)[:-20], (), "gzip data is damaged"),
    (gzip.compress(b"a\n")[:-8] + bytes(8), (), "gzip data is damaged"),
    (b"PK\x03\x04abc", (), "zip data is damaged"),
    ("a\n", ("--encoding", "klingon"), "not a known text encoding"),
    ("a,b\n", ("--format", "csv"), "--key"),
    ("", COLUMNS, "no header"),
    ("title\nname;born\n", COLUMNS, "no column 'year' among 'name', 'born'"),
    ("name,year,year\n", COLUMNS, "line 1: two columns"),
    ('name,year\n"a\nb",1\nc\n', COLUMNS, "line 4: the row has 1 field"),
    ("name,year\nGödel, Kurt,1906\n", COLUMNS, "line 2: .*must be in quotes"),
    ('name,year\na,1\n"b,2\nc,3\n', COLUMNS, "line 3: .*malformed"),
    ("name,year\n,1\n", COLUMNS, "line 2: .*empty"),
    ("a;1,5\nb;2,5\n", ("--key", "1"), "delimiter could be"),
    ("a,b\n", ("--key", "0"), "numbered from 1"),
    (JSONL + '{"name": \n', COLUMNS, "line 5: .*not valid JSON"),
    (JSONL + '{"name": ' + "[" * 100_000, COLUMNS, "line 5: .*limit of 900 levels"),
    (JSONL + '{"name": "x"}\n', COLUMNS, "line 5: there is no field 'year'"),
    (JSONL + '{"name": null, "year": ""}\n', COLUMNS, "line 5: .*null"),
    (JSONL + '{"name": 7, "year": ""}\n', COLUMNS, "line 5: .*--key-type"),
    ('[{"name": "a"}]', (*COLUMNS, "--format", "jsonl"), "line 1: .*one JSON object a line"),
]


@pytest.mark.parametrize(("data", "flags", "cause"), BAD_INPUT, ids=[it[2] for it in BAD_INPUT])
def test_a_failed_load_names_the_cause_and_changes_nothing(cli, data, flags, cause):
    assert re.search(cause, cli.fails("load", "new/db", "-", *flags, input=data))
    assert files() == []
    create({"kept": "1"}, keys="str", values="str")
    cli.fails("load", "db", "-", *flags, input=data)
    cli.fails("load", "db", "-", "--table", "t", *flags, input=data)
    assert contents() == {"kept": "1"}
    assert cli("tables", "db") == ""


def test_an_empty_folder_takes_a_store_and_stays_empty_after_a_failure(cli):
    Path("db").mkdir()
    cli.fails("load", "db", "-", input="a\n" + "x" * 70_000)
    assert files("db") == []
    cli("load", "db", "-", input="a\n")
    assert files("db") == ["data.mdb"]
    assert contents() == {"a": ""}


def test_swapped_arguments_harm_neither(cli):
    create({"a": "1"}, keys="str", values="str")
    Path("keys.txt").write_text("b\n")
    assert "keys.txt" in cli.fails("load", "keys.txt", "db")
    assert Path("keys.txt").read_text() == "b\n"
    assert files() == ["db", "keys.txt"]


def test_a_flag_that_does_not_apply_is_refused(cli):
    assert "--value" in cli.fails("load", "db", "-", "--value", "v", input="a\n", status=2)
    assert "--binary" in cli.fails(
        "load", "db", "-", "--format=csv", "--key=a", "--binary", status=2
    )


def test_a_folder_with_other_files_gets_a_new_store_like_any_other(cli):
    Path("notes.txt").write_text("a\t1\n")
    cli.fails("load", ".", "-", input="x" * 70_000)
    assert files() == ["notes.txt"]
    cli("load", ".", "notes.txt")
    assert contents(".") == {"a": "1"}


@pytest.mark.parametrize(
    ("text", "flags", "key"),
    [
        ("a\nb \n", (), "b "),
        ("a\n\ufeffb\n", (), "\ufeffb"),
        ("k,v\n\xa0b,1\n", ("--key", "k"), "\xa0b"),
        ('{"k":"a"}\n{"k":" b"}\n', ("--key", "k"), " b"),
    ],
)
def test_white_space_around_a_key_is_kept_and_reported(cli, text, flags, key):
    assert f"{key!r} (standard input, line 2)" in cli("load", "db", "-", *flags, input=text)
    assert key in contents()
    assert "white space" not in cli("load", "tidy", "-", input="a b\t c \n")


def test_a_column_may_be_named_by_a_year(cli):
    cli("load", "db", "-", "--key", "2020", "--value", "2021", input="2021;2020\na;b\n")
    assert contents() == {"b": "a"}
    cli("load", "numbers", "-", "--key", "2", "--value", "1", input="1,2\n3,4\n")
    assert contents("numbers") == {"2": "1", "4": "3"}


@pytest.mark.parametrize(
    ("name", "text", "noted"),
    [
        ("in.txt", CSV, True),
        ("in.txt", with_delimiter(";"), True),
        ("in.txt", JSONL, True),
        ("in.txt", '"Ada"\t"1815"\n"Alan"\t"1912"\n', True),
        ("in.tsv", "name\tyear\nAda\t1815\n", True),
        ("in.txt", LINES, False),
        ("in.txt", "(40.8, -73.9)\n(40.7, -74.0)\n", False),
        ("in.txt", "Ada\t1815,1852\nAlan\t1912,1954\n", False),
    ],
)
def test_records_that_are_read_as_lines_get_a_note(cli, name, text, noted):
    Path(name).write_bytes(text.encode())
    assert ("pass --key" in cli.run("load", "db", name).stderr) == noted
    assert cli.run("load", "quiet", name, "--format", "lines").stderr == ""
    expected = dict(line.partition("\t")[::2] for line in text.splitlines())
    assert contents("db") == contents("quiet") == expected


def test_a_dump_that_came_out_empty_is_called_so(cli):
    Path("dump.jsonl").touch()
    assert cli.fails("load", "db", "dump.jsonl").endswith("dump.jsonl is empty")
    assert files() == ["dump.jsonl"]
