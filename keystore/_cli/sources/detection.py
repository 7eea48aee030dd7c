"""Opening a source: which format it has, and the reader for that."""

import os
import re
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from keystore._cli.remote import Remote, is_url
from keystore._cli.sources.decoding import decode
from keystore._cli.sources.delimited import DelimitedSource
from keystore._cli.sources.dump import DumpSource, is_dump
from keystore._cli.sources.json_records import JsonSource, detect_json, is_one_flat_array
from keystore._cli.sources.layout import FOR_FILES, Layout
from keystore._cli.sources.lines import LinesSource
from keystore._cli.sources.mdb_dump import MdbDumpSource, is_mdb_dump
from keystore._cli.sources.plain_lmdb import open_lmdb
from keystore._cli.sources.source import Source
from keystore._cli.sources.store import StoreSource
from keystore._cli.sources.text import Text
from keystore._cli.sources.unpacking import read_content
from keystore._cli.stores import open_existing
from keystore._cli.terminal import Progress, note, progress_bar
from keystore._errors import Error
from keystore._storage import lmdb_file

_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".jsonl": "jsonl", ".ndjson": "jsonl", ".json": "json"}
_DELIMITERS = {"csv": ",", "tsv": "\t"}


@contextmanager
def open_source(path: str, layout: Layout, action: str) -> Iterator[Source]:
    """Open a file, standard input (`-`) or a database, with a progress bar named `action`.

    If the block succeeds, the source's notes are shown at its end.
    """
    with ExitStack() as stack:
        as_it_is = path == "-" or (layout.raw and not os.path.isdir(path))
        if is_url(path):
            layout.allow_only("a database")
            remote, progress = Remote.as_source(path), stack.enter_context(progress_bar(action))
            txn = stack.enter_context(stack.enter_context(open_existing(remote)).transaction())
            source: Source = StoreSource(str(remote), txn, progress)
        elif data := None if as_it_is else lmdb_file.find_data_file(Path(path)):
            layout.allow_only("a database")
            source = _open_database(stack, path, data, stack.enter_context(progress_bar(action)))
        else:
            source = _open_file(stack, path, layout, stack.enter_context(progress_bar(action, "B")))
        yield source
    for message in source.notes:
        note(message)


def _open_database(stack: ExitStack, name: str, data: Path, progress: Progress) -> Source:
    if not lmdb_file.is_store(data):
        return stack.enter_context(open_lmdb(name, data, progress))
    if data.name != "data.mdb":
        raise Error(f"{name} is a store's data file: put it in a folder, under the name data.mdb")
    store = stack.enter_context(open_existing(data.parent))
    return StoreSource(name, stack.enter_context(store.transaction()), progress)


def _open_file(stack: ExitStack, path: str, layout: Layout, progress: Progress) -> Source:
    name = "standard input" if path == "-" else path
    file = sys.stdin.buffer if path == "-" else stack.enter_context(open(path, "rb"))  # noqa: SIM115
    content = read_content(stack, name, file, raw=bool(layout.raw))
    content = content._replace(chunks=_with_progress(content.chunks, file, progress))
    text = Text(name, decode(name, content, layout), layout)
    named = layout.format or _SUFFIXES.get(content.suffix)
    form = layout.format or _detect(text, layout, named)

    if form == "lines":
        return LinesSource(text, layout, content.suffix)
    if form in ("dump", "mdb_dump"):
        layout.allow_only("a dump", *FOR_FILES, "binary")
        return DumpSource(text) if form == "dump" else MdbDumpSource(text)
    if (not layout.key or layout.records is not None) and not text.start.strip():
        raise Error(f"{name} is empty")
    if not layout.key and layout.records is None and form != "json":
        raise Error(
            f"{name}: name the key's {'field' if form == 'jsonl' else 'column'} with --key, "
            "or take whole lines as keys with --format lines"
        )
    if form in ("json", "jsonl"):
        return JsonSource(text, layout, document=form == "json" or layout.records is not None)
    return DelimitedSource(text, layout, _DELIMITERS.get(named or ""))


def _detect(text: Text, layout: Layout, named: str | None) -> str:
    """The format: by content where that tells, and else by the flags and the file's name."""
    if layout.raw or layout.null:
        return "lines"
    if is_dump(text.start):
        return "dump"
    if is_mdb_dump(text.start):
        return "mdb_dump"
    if layout.binary:
        return "lines"
    if layout.records is not None and text.start.lstrip().startswith(("{", "[")):
        return "json"
    if named == "csv" or (layout.key and (named == "tsv" or layout.delimiter)):
        return "csv"
    found = detect_json(text, has_key=bool(layout.key))
    if named == "jsonl" and re.fullmatch(r"\{.*", text.start.strip()):
        return "jsonl"  # of one record
    if named in ("json", "jsonl"):
        return found or named
    if layout.key:
        return found or ("jsonl" if text.start.lstrip().startswith("{") else "csv")
    return "json" if found == "json" and not is_one_flat_array(text) else "lines"


def _with_progress(chunks: Iterator[bytes], file: IO[bytes], progress: Progress) -> Iterator[bytes]:
    """Pass the chunks on, showing the place in a regular file, or else the bytes so far."""
    size, done = None, 0
    with suppress(OSError):
        status = os.fstat(file.fileno())
        size = status.st_size if stat.S_ISREG(status.st_mode) else None
    for chunk in chunks:
        done = file.tell() if size else done + len(chunk)
        progress(done, size)
        yield chunk
