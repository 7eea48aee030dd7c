import csv
import io
import json
import random

import pytest

from tests.cli.support import loaded, refused


def written(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


@pytest.mark.parametrize("delimiter", ",;\t|")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_a_spreadsheets_export_loads_with_its_quotes_and_line_breaks(cli, delimiter, quoting):
    cells = ["1 High St\nLeeds, UK", 'a 7" disc', '"Heroes"', "a\tb;c|d", "\n\nx\r\n", ""]
    entries = {f"k{number}": cell for number, cell in enumerate(cells)}
    text = written([("k", "v"), *entries.items()], delimiter=delimiter, quoting=quoting)
    assert loaded(cli, text, "--key k --value v")[0] == entries


@pytest.mark.parametrize(
    ("name", "text", "key"),
    [
        ("in.csv", 'k\n"a\nb"\n', "a\nb"),
        ("in.txt", '"k"\n"a\nb"\n', "a\nb"),
        ("in.txt", 'k\n"a""\nb"\n', 'a"\nb'),
    ],
)
def test_where_quotes_are_plainly_meant_a_field_of_several_lines_loads(cli, name, text, key):
    entries, notes = loaded(cli, text, "--key k", name)
    assert entries == {key: ""}
    assert "several lines" in notes


def test_with_everything_stated_any_table_loads_without_a_note(cli):
    rng = random.Random(0)
    rows = [
        (f"k{number}", "".join(rng.choices('ab ,"\r\né', k=rng.choice([0, 3, 50, 3000]))))
        for number in range(600)
    ]
    flags = "--key 1 --value 2 --delimiter , --no-header --quotes --value-codec none"
    assert loaded(cli, written(rows), flags) == (dict(rows), "")


@pytest.mark.parametrize("name", ["in.txt", "in.csv", "in.tsv"])
def test_in_one_column_delimiters_are_text(cli, name):
    keys = ["Apple", "Paris,_Texas", "title,_the", "a;b", "c|d", "Pear"]
    entries, notes = loaded(cli, "\n".join(["title", *keys]), "--key title", name)
    assert set(entries) == set(keys)
    assert "one column" in notes


def test_in_one_column_of_csv_a_tab_is_text(cli):
    assert list(loaded(cli, "k\na\tb\nc\n", "--key k", "in.csv")[0]) == ["a\tb", "c"]


def test_a_comma_far_down_one_column_is_text_too(cli):
    keys = [*(f"k{number}" for number in range(200)), "a,b"]
    assert set(loaded(cli, "\n".join(keys), "--key 1")[0]) == set(keys)


def test_a_guessed_delimiter_must_divide_rows_evenly_to_the_end(cli):
    assert "line 201" in refused(cli, "a,b\n" * 200 + "c\n", "--key 1")


def test_a_csv_file_may_be_ragged_and_gets_a_note(cli):
    entries, notes = loaded(cli, "a,1,x\nb,2\n", "--key 1 --value 2", "in.csv")
    assert entries == {"a": "1", "b": "2"}
    assert "line 2: rows differ" in notes


@pytest.mark.parametrize("text", ["york 1\nnew york 2\n", "new york 2\nyork 1\n"])
def test_a_space_within_a_key_does_not_shift_the_value(cli, text):
    assert "line 2" in refused(cli, text, "--key 1 --value 2 --delimiter space")


@pytest.mark.parametrize("title", ["Report,\n", "# a,b\n", "Made on May 3, 2024\n", "sep=,\n"])
def test_a_title_of_prose_is_skipped_with_a_note(cli, title):
    entries, notes = loaded(cli, title + "k,v\na,1\n", "--key k --value v")
    assert entries == {"a": "1"}
    assert "above it is skipped" in notes


def test_a_wide_row_that_holds_the_names_does_not_displace_the_header(cli):
    assert "looks like data" in refused(cli, "k,v\na,1\nk,v,x\nb,2\n", "--key k --value v")


def test_a_repeated_header_is_noted(cli):
    assert "line 3: this row repeats" in loaded(cli, "k,v\na,1\nk,v\n", "--key k --value v")[1]


def test_a_row_of_totals_is_noted(cli):
    assert "'Total', is loaded" in loaded(cli, "k,v\na,1\nTotal,1\n", "--key k --value v")[1]


def test_a_line_without_a_value_among_others_with_one_is_noted(cli):
    assert "line 3: 'The end'" in loaded(cli, "a\t1\nb\t2\nThe end\n")[1]
    assert "line 1: 'Title'" in loaded(cli, "Title\t\na\t1\nb\t2\n")[1]


def test_lines_are_numbered_from_the_files_start_after_a_skip(cli):
    text = "x\n" * 70_000 + "k,v\na,1\nb\n"
    assert "line 70003:" in refused(cli, text, "--key k --value v --skip 70000")


def test_repeated_keys_make_tuples_and_row_keeps_the_rest(cli):
    text = "n,k,v\n1,a,x\n,b,y\n"
    assert loaded(cli, text, "--key k --key n --value v")[0] == {("a", "1"): "x", ("b", ""): "y"}
    assert loaded(cli, "a,1\n", "--key 2 --row")[0] == {"1": ["a", "1"]}
    row = loaded(cli, text, "--key k --row --value-type str")[0]["a"]
    assert json.loads(row) == {"n": "1", "k": "a", "v": "x"}
    assert "two columns" in refused(cli, "k,v,v\na,1,2\n", "--key k --row")


def test_ints_are_read_strictly(cli):
    flags = "--key 1 --value 2 --key-type int --value-type int --delimiter tab"
    entries, _ = loaded(cli, f"10\t-1\n9\t+2\n1{'0' * 5000}\t0x10\n", flags)
    assert list(entries.items()) == [(9, 2), (10, -1), (10**5000, 16)]
    for bad in ("1.0", "1,000", "1_0", "", str(2**63)):
        assert "line 2" in refused(cli, f"1\t1\n2\t{bad}\n", flags)


def test_lines_take_a_delimiter_and_a_header(cli):
    assert loaded(cli, "\nk v\na b c\n", "--delimiter ' ' --header") == ({"a": "b c"}, "")
    assert loaded(cli, "  a   1\n bb 2 3\n", "--delimiter ' '")[0] == {"a": "1", "bb": "2 3"}
    assert loaded(cli, "A=1\0B=\n=\0", "--null --delimiter =")[0] == {"A": "1", "B": "\n="}


@pytest.mark.parametrize(
    "flags",
    [
        "--key k --value v --row",
        "--key k --value v --value k",
        "--key k --key v --key-type str",
        "--key k --delimiter ab",
        "--key k --null",
        "--row",
        "--no-quotes",
    ],
)
def test_flags_that_conflict_are_refused(cli, flags):
    refused(cli, "k,v\0a,1\0" if "null" in flags else "k,v\na,1\n", flags, status=2)


@pytest.mark.parametrize(
    ("title", "keys"),
    [("All the pages", ["Ant", "Bee"]), ("Report", ["1", "2"]), ("Report", ["a b", "c d"])],
)
def test_a_title_that_is_unlike_the_keys_of_one_column_is_skipped(cli, title, keys):
    entries, notes = loaded(cli, "\n".join([title, "k", *keys]), "--key k")
    assert list(entries) == keys
    assert "above it is skipped" in notes
    assert "looks like data" in refused(cli, "\n".join([keys[0], "k", *keys]), "--key k")


def test_a_label_above_the_header_is_no_data(cli):
    assert loaded(cli, "Exported:,2024-12-31\nk,v\na,1\n", "--key k --value v")[0] == {"a": "1"}


@pytest.mark.parametrize("first", ["N/A", "NULL", "NaN", "\\N", ".5", "1e-05"])
def test_a_missing_or_unusual_number_does_not_make_a_header(cli, first):
    entries, _ = loaded(cli, f"a,{first}\nb,1\nc,2\n", "--key 1 --value 2")
    assert entries == {"a": first, "b": "1", "c": "2"}


@pytest.mark.parametrize(
    "entries",
    [
        {"a\nb": "", "c\nd": ""},  # every row starts with a quote
        {"a": "1 High St, Flat 2\nLeeds,UK", "b": "x"},  # as text, the first line is too wide
    ],
)
def test_quotes_that_have_one_reading_need_no_flag(cli, entries):
    rows = [[key, value] if value else [key] for key, value in entries.items()]
    flags = "--key 1" + " --value 2" * any(entries.values())
    assert loaded(cli, written(rows), flags + " --delimiter ,")[0] == entries


def test_quotes_tell_the_delimiter_from_what_they_enclose(cli):
    entries, _ = loaded(cli, 'a,"x; y"\nb,"z; w"\n', "--key 1 --value 2")
    assert entries == {"a": "x; y", "b": "z; w"}


def test_ditto_marks_are_not_taken_for_quotes(cli):
    text = 'a\tx\t1\nb\t"\t2\nc\t"\t3\nd\t"\t4\ne\t"\t5\n'
    assert "--no-quotes" in refused(cli, text, "--key 1 --value 3")


def test_a_csv_file_of_semicolons_may_be_ragged_too(cli):
    assert loaded(cli, "a;1;x\nb;2\n", "--key 1 --value 2", "in.csv")[0] == {"a": "1", "b": "2"}


@pytest.mark.parametrize(
    "title", ["Member export", "Members", 'Member export\n""', "Member export\nMade on Monday"]
)
@pytest.mark.parametrize("keys", [["Ada Park", "Bo Chen"], ["Ada", "Bo"], ["Ada Park"]])
def test_a_title_that_is_like_the_keys_of_one_column_is_skipped_too(cli, title, keys):
    entries, notes = loaded(cli, "\n".join([title, "name", *keys]), "--key name", "in.csv")
    assert list(entries) == keys
    assert "above it is skipped" in notes


@pytest.mark.parametrize("above", ["Ada Park\nBo Chen", "```csv", "D d\nC c\nB b\nA a"])
def test_keys_above_the_header_of_one_column_are_no_title(cli, above):
    assert "line 1 looks like data" in refused(cli, f"{above}\nname\nOla N\nPer\n", "--key name")


@pytest.mark.parametrize(
    "first",
    [
        "sku,name\nA1,bolt\nA2,nut\n",
        "Parts\nsku,name\nA1,bolt\n\n",
        "name;sku\nbolt;A1\n",
        "sku\nA1\nA2\n",
        "name,price\nbolt,1\n",
    ],
)
def test_rows_under_a_narrower_header_are_no_title(cli, first):
    text = first + "sku,name,price\nB1,washer,3\nB2,pin,4\n"
    skip = f"--skip {first.count(chr(10))}"
    assert skip in refused(cli, text, "--key sku")
    assert list(loaded(cli, text, f"--key sku {skip}")[0]) == ["B1", "B2"]


def test_remarks_under_a_title_that_has_the_names_are_skipped(cli):
    text = "sku\nSource: the shop\nsku,name\nB1,washer\n"
    assert list(loaded(cli, text, "--key sku")[0]) == ["B1"]


@pytest.mark.parametrize("second", ["v,k\n2,b", "k,x,v\nb,0,2"])
def test_a_later_header_with_other_columns_stops_the_load(cli, second):
    text = "k,v\n" + "a,1\n" * 200 + second
    assert "line 202: this row is another header" in refused(cli, text, "--key k --value v")


def test_a_row_that_holds_a_columns_name_is_data(cli):
    entries, notes = loaded(cli, "word,n\nword,1\nn,2\n", "--key word --value n")
    assert entries == {"word": "1", "n": "2"}
    assert "repeats" not in notes


@pytest.mark.parametrize(
    "footer", ["File Creation Time: 1224202616:00||", "(2 rows)||", "End of report||", "Source:|x|"]
)
def test_a_footer_is_noted(cli, footer):
    text = "k|v|w\nA|1|x\nB|2|y\n"
    assert "the last row" not in loaded(cli, text, "--key k --value v")[1]
    assert "the last row" in loaded(cli, text + footer, "--key k --value v")[1]


def test_a_last_key_that_is_written_like_the_others_is_no_footer(cli):
    assert "the last row" not in loaded(cli, "k,v\nRe: a,1\nRe: b,2\n", "--key k --value v")[1]
