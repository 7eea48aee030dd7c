"""The formats that `load` and `analyze` read and `dump` writes, and how to tell them apart."""

import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from keystore._cli.sources.delimited import CsvSource
from keystore._cli.sources.dump import DumpSource
from keystore._cli.sources.json_records import JsonLinesSource
from keystore._cli.sources.plain_lmdb import LmdbSource, holds_store, is_lmdb, open_lmdb
from keystore._cli.sources.source import Layout, Source
from keystore._cli.sources.store import StoreSource
from keystore._cli.sources.text import LinesSource, Text
from keystore._cli.stores import open_existing
from keystore._cli.terminal import note, progress_bar
from keystore._errors import Error

__all__ = ["FORMATS", "Layout", "open_source"]

FORMATS = ("lines", "csv", "tsv", "jsonl")
_SUFFIXES = {".csv": "csv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "jsonl"}


@contextmanager
def open_source(path: str, layout: Layout, action: str) -> Iterator[Source]:
    """Open a file, standard input (`-`) or a database, with a progress bar named `action`."""
    with ExitStack() as stack:
        if path != "-" and is_lmdb(Path(path)):
            yield _open_database(stack, path, layout, action)
            return
        stream = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))
        progress = stack.enter_context(progress_bar(action, "B"))
        text = Text("standard input" if path == "-" else path, stream, layout, progress)
        yield _open_text(text, layout.format or _detect(path, text, layout), layout)


def _open_database(stack: ExitStack, path: str, layout: Layout, action: str) -> Source:
    layout.refuse("a database", "format", "key", "value", "encoding", "binary", "no_quotes")
    progress = stack.enter_context(progress_bar(action))
    place = Path(path)
    with ExitStack() as plain:
        env = plain.enter_context(open_lmdb(place))
        if not holds_store(env):
            stack.push(plain.pop_all())
            return LmdbSource(path, env, progress)
    store = stack.enter_context(open_existing(place.parent if place.name == "data.mdb" else place))
    return StoreSource(path, stack.enter_context(store.transaction()), progress)


def _detect(path: str, text: Text, layout: Layout) -> str:
    if layout.binary:
        return "lines"
    start = next((line for line in text.head if line.strip()), "")
    if re.match(r'\s*\{\s*"keystore_dump"\s*:', start):
        return "dump"
    suffix = Path(path.lower().removesuffix(".gz")).suffix
    if suffix in _SUFFIXES:
        return _SUFFIXES[suffix]
    if layout.key is None:
        if suffix == ".tsv" or _looks_like_records(text.head):
            note(
                f"{text.name} is read as lines, with any header and quotes: for columns or fields "
                "pass --key, or else --format lines"
            )
        return "lines"
    if suffix == ".tsv":
        return "tsv"
    return "jsonl" if start.lstrip().startswith("{") else "csv"


def _looks_like_records(head: list[str]) -> bool:
    """Whether all lines are JSON objects, start with a quoted field, or split into equal rows."""
    lines = [line.strip() for line in head if line.strip()]
    if len(lines) < 2:
        return False
    if all(re.match(r'\{\s*".*\}$|"[^"]*"[\t,;]', line) for line in lines):
        return True
    keys = [re.sub(r'"[^"]*"', "", line.partition("\t")[0]) for line in lines]
    # A space after the delimiter is the mark of prose, or of a pair of coordinates.
    counts = ({len(re.findall(f"{mark}(?! )", key)) for key in keys} for mark in ",;")
    return any(len(found) == 1 and found != {0} for found in counts)


def _open_text(text: Text, form: str, layout: Layout) -> Source:
    if form == "lines":
        layout.refuse("a file of lines", "key", "value", "no_quotes")
        return LinesSource(text, layout)
    if form == "dump":
        layout.refuse("a dump", "key", "value", "binary", "no_quotes")
        return DumpSource(text)
    if layout.key is None:
        if not text.head:
            raise Error(f"{text.name} is empty")
        raise Error(
            f"{text.name}: name the key's {'field' if form == 'jsonl' else 'column'} with --key, "
            "or take whole lines as keys with --format lines"
        )
    if form == "jsonl":
        layout.refuse("JSON Lines", "binary", "no_quotes")
        return JsonLinesSource(text, layout.key, layout)
    layout.refuse(form.upper(), "binary")
    return CsvSource(text, layout.key, layout, "\t" if form == "tsv" else ",")
