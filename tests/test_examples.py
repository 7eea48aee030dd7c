import os
import re
import runpy
import sqlite3
import sysconfig
from contextlib import closing
from pathlib import Path

from hypothesis import given
from hypothesis import strategies as st

EXAMPLES = Path(__file__).parents[1] / "examples"

keys = st.lists(st.sampled_from(b"\x00ab\xff"), max_size=4).map(bytes)


def run(name, capsys):
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    return capsys.readouterr().out


def numbers(pattern, text):
    return [int(digits.replace(",", "")) for digits in re.search(pattern, text).groups()]


def test_quickstart_scans_a_prefix_and_beats_plain_lmdb(capsys):
    output = run("quickstart.py", capsys)
    folder = Path(sysconfig.get_path("stdlib"), "json")
    files = [os.path.join(at, name) for at, _, names in os.walk(folder) for name in names]
    assert numbers(r"(\d+) start with", output) == [len(files)]
    assert f"  {max(files)}  ({os.path.getsize(max(files))} bytes)" in output
    plain, ours = numbers(r"plain LMDB +([\d,]+) bytes\nkeystore +([\d,]+) bytes", output)
    assert ours < plain


def test_sqlite_example_prints_ordered_names_and_shrinks_them(capsys):
    output = run("sqlite_keys.py", capsys)
    names = re.findall(r"U\+\w+ (?:BLACK CHESS|DIGIT) (\w+)\n", output)
    assert " ".join(names) == "BISHOP KING KNIGHT PAWN QUEEN ROOK SEVEN SIX THREE TWO"
    raw, encoded = numbers(r"of ([\d,]+) bytes are stored in ([\d,]+)", output)
    assert encoded < raw / 2


@given(st.dictionaries(keys, st.integers(0, 9)), keys, keys)
def test_sqlite_scans_of_encoded_keys_equal_scans_of_raw_keys(entries, first, second):
    example = runpy.run_path(str(EXAMPLES / "sqlite_keys.py"))
    pairs = sorted(entries.items())
    with closing(sqlite3.connect(":memory:")) as db:
        example["create"](db, list(entries.items()))
        codec = example["load_codec"](db)
        assert example["between"](db, codec, first, second) == [
            pair for pair in pairs if first <= pair[0] < second
        ]
        assert example["with_prefix"](db, codec, first) == [
            pair for pair in pairs if pair[0].startswith(first)
        ]
