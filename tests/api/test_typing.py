import doctest
import re
import subprocess
import sys
from pathlib import Path

import keystore
from tests.api import make_overloads
from tests.test_docs import DOCSTRINGS, FENCE, ROOT, WITH_EXAMPLES

# Under --strict an ignore that is not needed is an error, so each of them asserts a complaint.
SAMPLE = """
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

from typing_extensions import assert_type

import keystore
from keystore import Range, Store, Table, Transaction, TransactionTable
from keystore.codec import coder

assert_type(keystore.open("p"), Store[bytes, bytes])
assert_type(keystore.open(Path("p"), values="str", readonly=True), Store[bytes, str])
assert_type(keystore.open("p", keys="tuple", values="json"), Store[tuple[Any, ...], Any])
assert_type(keystore.open("p", keys=input()), Store[Any, Any])
assert_type(keystore.open("p", keys="int", values="int"), Store[int, int])
assert_type(keystore.__version__, str)
keystore.open("p", map_size=1)  # type: ignore[call-overload]

with keystore.open("p", keys="str", value_codec=coder("dynamic")) as db:
    assert_type(db, Store[str, bytes])
    mapping: MutableMapping[str, bytes] = db
    assert_type(db["a"], bytes)
    assert_type(db.get("a"), bytes | None)
    assert_type(db.pop("a", 0), bytes | int)
    assert_type(db.get_many(["a"]), list[bytes | None])
    assert_type(db.floor("a"), tuple[str, bytes] | None)
    assert_type(db.range(prefix="a"), Range[str, bytes])
    assert_type(db.range().items(), Iterator[tuple[str, bytes]])
    assert_type(next(reversed(db.items())), tuple[str, bytes])
    assert_type(db.stats().epochs[0].key_ratio, float)
    assert_type(db.table("t", values="str"), Table[bytes, str])
    assert_type(db.prefixes("a"), Iterator[tuple[str, bytes]])
    assert_type(db.longest_prefix("a"), tuple[str, bytes] | None)
    assert_type(db.peekitem(), tuple[str, bytes])
    assert_type(db.index("a"), int)
    assert_type(db.path, str)
    db.table("u", **db.options)
    db.update([("a", b"")])
    db[b"a"] = b""  # type: ignore[index]
    db["a"] = "text"  # type: ignore[assignment]
    db.range(1)  # type: ignore[arg-type]
    with db.transaction(write=True, timeout=0.5) as txn:
        assert_type(txn, Transaction[str, bytes])
        assert_type(txn["a"], bytes)
        assert_type(txn.get("a", 0), bytes | int)
        assert_type(txn.table("t", keys="str", values="json"), TransactionTable[str, Any])
        counts = db.table("c", keys="int", values="int", ttl=60)
        assert_type(txn.table(counts), TransactionTable[int, int])
        either: list[keystore.OrderedMap[int, int]] = [counts, txn.table(counts)]
        assert_type(either[0].increment(1), int)
        assert_type(either[0].popitem(0), tuple[int, int])
        assert_type(either[0].range(limit=1).first(), tuple[int, int] | None)
        either[0].put(1, 2, ttl=0.5)
        either[0].put(1, "2")  # type: ignore[arg-type]
        either[0].update(counts.range())
    again: Store[str, int] = keystore.open("p", readonly=True)
    wrong: Store[str, int] = keystore.open("p", keys="bytes")  # type: ignore[assignment]
"""

KEYS = {None: "bytes", "bytes": "bytes", "str": "str", "int": "int", "tuple": "tuple[Any, ...]"}
VALUES = {None: "bytes", "bytes": "bytes", "str": "str", "int": "int", "json": "Any"}
VALUES |= {"float": "float", "msgpack": "Any"}
CALLS = {"keystore.open": "Store", "db.table": "Table", "txn.table": "TransactionTable"}
EVERY_PAIR = "".join(
    f"assert_type({call}('n', {keys=}, {values=}), {result}[{key}, {value}])\n"
    for call, result in CALLS.items()
    for keys, key in KEYS.items()
    for values, value in VALUES.items()
)


def test_the_overloads_are_up_to_date():
    assert make_overloads.STUB.read_text() == make_overloads.render()


def check_types(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "keystore").symlink_to(Path(keystore.__file__).parent)
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", *files]
    result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_key_and_value_types_follow_the_options(tmp_path):
    check_types(tmp_path, {"sample.py": SAMPLE + EVERY_PAIR})


def test_the_classes_take_type_arguments_at_run_time():
    for name in ("Store", "Table", "Transaction", "TransactionTable", "Range"):
        assert getattr(keystore, name)[str, bytes].__args__ == (str, bytes)


def as_script(text):
    """The examples of a page or docstring as one program, with each on its own line number."""
    lines = [""] * (text.count("\n") + 1)
    blocks = [(text.count("\n", 0, it.start(1)), it[1]) for it in FENCE.finditer(text)]
    for start, block in blocks or [(0, text)]:
        pieces = [(it.lineno, it.source) for it in doctest.DocTestParser().get_examples(block)]
        for offset, source in pieces or [(0, block)]:
            for at, line in enumerate(source.splitlines(), start + offset):
                lines[at] = line
    return "\n".join(lines)


def test_every_example_of_the_docs_passes_a_strict_type_check(tmp_path):
    given = "import keystore; from keystore.codec import *; db = keystore.open('p', keys='str')\n"
    scripts = {page.stem: as_script(page.read_text(encoding="utf-8")) for page in WITH_EXAMPLES}
    scripts |= {f"of_{name}": given + as_script(text) for name, text in DOCSTRINGS.items()}
    scripts |= {path.stem: path.read_text(encoding="utf-8") for path in ROOT.glob("examples/*.py")}
    assert "txn.table(events)" in scripts["guide"] and "quickstart" in scripts
    files = {re.sub(r"\W", "_", name) + ".py": script for name, script in scripts.items()}
    check_types(tmp_path, files)
