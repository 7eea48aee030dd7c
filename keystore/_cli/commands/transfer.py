"""The commands that move data in and out: load and dump."""

import shlex
import sys
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import click

from keystore._cli.analysis.saving import ValueSample
from keystore._cli.commands import flags
from keystore._cli.notation import excerpt
from keystore._cli.remote import Place
from keystore._cli.sources.layout import Layout
from keystore._cli.sources.plain_lmdb import write_lmdb
from keystore._cli.sources.source import Pair, Part, Source
from keystore._cli.sources.store import StoreSource
from keystore._cli.stores import (
    Transaction,
    existing_table,
    is_new,
    open_existing,
    staged,
    writing,
)
from keystore._cli.terminal import counted, note, progress_bar, say
from keystore._errors import Error
from keystore._types.options import VALUE_TYPES

# Characters that go unseen at a key's ends. A byte-order mark gets there when files are joined.
_PADDING = " \t\r\n\0\xa0\u200b\ufeff"


@click.command()
@flags.db
@flags.source
@flags.from_name
@flags.key_codec
@flags.value_codec("Of a new table.")
@flags.ttl("Of a new table: entries expire this long after their last write.")
@flags.table
def load(
    db: Place,
    source: str,
    key_codec: str | None,
    value_codec: str | None,
    ttl: float | None,
    table: str,
    **reading: Any,
) -> None:
    """Add the entries of a file or database: all, or none.

    SOURCE holds a key a line, each with an optional tab and value. It may also be CSV, TSV or
    JSON (name the key with --key), a dump, the output of mdb_dump, an LMDB database or another
    store. Files may be compressed, and - is standard input. A missing store or table is created.
    """
    from keystore._cli.sources.detection import open_source

    layout = Layout(**reading)
    given = {"key_codec": key_codec, "value_codec": value_codec, "ttl": ttl}
    chosen = layout.types | {name: option for name, option in given.items() if option}
    with open_source(source, layout, "loading") as opened:
        parts = opened.chosen_parts(layout.from_table)
        parts = _renamed(parts, table) if table else parts
        first = next(parts)
        # The default table is made with the store, so its options must be given to `open`.
        creation = {} if first.name else (first.options if is_new(db) else {}) | chosen
        with writing(db, **creation) as txn:
            reports = [_load_part(txn, opened, part, chosen) for part in chain([first], parts)]
    say(*chain.from_iterable(reports))


def _renamed(parts: Iterator[Part], name: str) -> Iterator[Part]:
    yield next(parts)._replace(name=name)
    if next(parts, None):
        raise Error(
            "the source has several tables, which keep their names: leave out --table, "
            "or choose one of them with --from-table"
        )


def _load_part(txn: Transaction, source: Source, part: Part, chosen: dict[str, Any]) -> list[str]:
    """Write one table's entries, and describe what happened."""
    defaults = {} if part.name in ("", *txn.tables()) else part.options
    table = txn.table(part.name, **defaults | chosen)
    keys, values = table.options["keys"], table.options["values"]
    target = f"table {part.name!r}" if part.name else "the default table"
    if part.timed_pairs and "ttl" not in table.options:
        raise Error(
            f"the entries have deadlines, but {target} has no ttl: load into a new table, or "
            "give it one with `keystore ttl --set inf`"
        )
    rows = padded = 0
    first_padded = ""
    is_plain = table.options["value_codec"] == "none" and "value_codec" not in chosen
    sample = ValueSample(VALUE_TYPES[values].pack) if is_plain and not part.timed_pairs else None

    def tally(pairs: Iterable[Pair]) -> Iterator[Pair]:
        nonlocal rows, padded, first_padded
        for key, value in pairs:
            rows += 1
            if sample and rows % sample.stride == 0:
                sample.add(value)
            if keys == "str" and key != key.strip(_PADDING):
                padded += 1
                first_padded = first_padded or f"{excerpt(key)} ({source.where()})"
            yield key, value

    with source.locating_errors():
        distinct = table._load(tally((part.timed_pairs or part.pairs)(keys, values)))
    report = [
        f"Read {counted(rows, 'row')} into {target} ({keys} keys, {values} values): "
        f"{counted(distinct, 'key')}, {counted(rows - distinct, 'duplicate')}"
        f"{' (the last value is kept)' if rows > distinct else ''}."
    ]
    if padded:
        report.append(
            f"Keys are not trimmed: in {counted(padded, 'row')} the key starts or ends with white "
            f"space, as in {first_padded}."
        )
    totals = table._view.totals
    # A load of a small part of the table says little about the rest.
    if sample and 2 * distinct >= totals.entries and (saving := sample.saving(totals)):
        which = f" --table {shlex.quote(part.name)}" if part.name else ""
        source.notes.append(
            f"compressing the values would make {target} about {saving:.0%} smaller: load with "
            f"--value-codec auto, or run `keystore compact DB{which} --value-codec auto`"
        )
    return report


@click.command()
@flags.db
@click.option(
    "--lmdb", callback=flags.new_folder, metavar="DIR", help="Write a plain LMDB database."
)
@click.option("--table", type=flags.text, metavar="NAME", help="Only this table.")
@flags.no_lock
def dump(db: Place, lmdb: Path | None, table: str | None) -> None:
    """Print every table as JSON Lines that load restores."""
    from keystore._cli.sources.dump import write_dump

    if lmdb and lmdb.exists() and (not lmdb.is_dir() or any(lmdb.iterdir())):
        raise Error(f"{lmdb} already exists: --lmdb needs a new or empty folder")
    with (
        open_existing(db) as store,
        progress_bar("dumping", shown=bool(lmdb) or not sys.stdout.isatty()) as progress,
        store.transaction() as txn,
    ):
        existing_table(store, table or "")
        source = StoreSource(str(db), txn, progress, only=table)
        if lmdb:
            with staged(lmdb) as path:
                write_lmdb(path, source.parts())
            if any(part.timed_pairs for part in source.parts()):
                note("LMDB has no expiry, so the entries were written without their deadlines")
        else:
            write_dump(sys.stdout.buffer, source.parts(), ascii_only=sys.stdout.isatty())
