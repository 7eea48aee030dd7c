"""The commands that work on entries: get, put, delete, scan, count, ttl and purge."""

import math
import sys
import tempfile
from itertools import repeat
from typing import Any

import click

from keystore._cli.commands import flags
from keystore._cli.notation import HEX, NOTATIONS, Notation, excerpt, to_text
from keystore._cli.program import KeyNotFound
from keystore._cli.remote import Place
from keystore._cli.stores import (
    Table,
    TransactionTable,
    browse_table,
    existing_table,
    is_new,
    open_existing,
    open_table,
    writing,
)
from keystore._cli.terminal import counted, say, write_rows
from keystore._errors import Error
from keystore._types.options import MAX_VALUE

_CHUNK = 1 << 20


def _notations(table: Table | TransactionTable, as_hex: bool) -> tuple[Notation, Notation]:
    """The notations of a table's keys and values."""
    keys, values = table.options["keys"], table.options["values"]
    if as_hex and "bytes" not in (keys, values):
        raise Error(f"--hex is for bytes, but this table has {keys} keys and {values} values")
    notations = {**NOTATIONS, "bytes": HEX} if as_hex else NOTATIONS
    return notations[keys], notations[values]


def _parse_bounds(keys: Notation, bounds: dict[str, str | None]) -> dict[str, Any]:
    if bounds["prefix"] is not None and keys is NOTATIONS["int"]:
        raise Error("int keys have no prefixes: in place of --prefix, pass --start and --stop")
    return {name: keys.parse(text) for name, text in bounds.items() if text is not None}


@click.command()
@flags.db
@click.argument("key", type=flags.text)
@flags.table
@flags.as_hex
@flags.no_lock
@flags.no_readahead
def get(db: Place, key: str, table: str, as_hex: bool) -> None:
    """Print the value of a key."""
    with open_table(db, table) as entries:
        keys, values = _notations(entries, as_hex)
        try:
            value = entries[keys.parse(key)]
        except KeyError:
            raise KeyNotFound(f"there is no key {excerpt(key)}") from None
    write_rows([[values.show(value)]])


@click.command()
@flags.db
@click.argument("key", type=flags.text)
@click.argument("value", type=flags.text, required=False)
@flags.table
@flags.types
@flags.ttl("The entry expires after this time. A new table gets the ttl inf.")
@flags.as_hex
def put(
    db: Place,
    key: str,
    value: str | None,
    table: str,
    key_type: str | None,
    value_type: str | None,
    ttl: float | None,
    as_hex: bool,
) -> None:
    """Set the value of a key. Without VALUE, it is all of standard input.

    A missing store or table is created, by default for str keys and values (with --hex, for bytes).
    """
    given = _read_input(2 * MAX_VALUE + 1 if as_hex else MAX_VALUE) if value is None else value
    kind = "bytes" if as_hex else "str"
    chosen: dict[str, Any] = {"keys": key_type, "values": value_type}
    of_new: dict[str, Any] = {"keys": key_type or kind, "values": value_type or kind}
    of_new["ttl"] = None if ttl is None else math.inf
    with writing(db, **(of_new if is_new(db) and not table else {})) as txn:
        entries = txn.table(table, **(chosen if table in ("", *txn.tables()) else of_new))
        keys, values = _notations(entries, as_hex)
        if isinstance(given, bytes) and values is not NOTATIONS["bytes"]:
            given = to_text(given)
        entries.put(
            keys.parse(key), given if isinstance(given, bytes) else values.parse(given), ttl
        )


def _read_input(limit: int) -> bytes:
    """All of standard input. Until it is known to be within the limit, it waits on disk."""
    if sys.stdin.isatty():
        raise click.UsageError("give a VALUE, or redirect standard input from a file or a pipe")
    with tempfile.SpooledTemporaryFile(_CHUNK) as file:
        while chunk := sys.stdin.buffer.read(_CHUNK):
            file.write(chunk)
            if file.tell() > limit:
                raise Error(f"the value is over the limit of {MAX_VALUE:,} bytes (1 GiB)")
        file.seek(0)
        return file.read()


@click.command()
@flags.db
@click.argument("texts", metavar="[KEY]...", type=flags.text, nargs=-1)
@flags.bounds
@flags.table
@flags.as_hex
def delete(
    db: Place, texts: tuple[str, ...], table: str, as_hex: bool, **bounds: str | None
) -> None:
    """Delete keys, or a range of keys.

    If one KEY is missing, none is deleted.
    """
    if bool(texts) == any(bound is not None for bound in bounds.values()):
        raise click.UsageError("give either keys, or a range with --prefix, --start or --stop")
    with open_table(db, table, write=True) as entries, entries.transaction(write=True) as txn:
        keys, _ = _notations(txn, as_hex)
        deleted = None if texts else txn.range(**_parse_bounds(keys, bounds)).delete()
        for text in dict.fromkeys(texts):
            try:
                del txn[keys.parse(text)]
            except KeyError:
                raise KeyNotFound(f"there is no key {excerpt(text)}; nothing was deleted") from None
    if deleted is not None:
        say(f"Deleted {counted(deleted, 'entry', 'entries')}.")


@click.command()
@flags.db
@flags.bounds
@click.option("--reverse", is_flag=True, help="From the last key to the first.")
@click.option("--limit", type=click.IntRange(0, 2**63 - 1), metavar="N", help="At most N entries.")
@click.option("--keys-only", is_flag=True, help="Leave out the values.")
@flags.table
@flags.as_hex
@click.option("--json", "as_json", is_flag=True, help="Print JSON Lines, as in a dump.")
@flags.no_lock
@flags.no_readahead
def scan(
    db: Place,
    reverse: bool,
    limit: int | None,
    keys_only: bool,
    table: str,
    as_hex: bool,
    as_json: bool,
    **bounds: str | None,
) -> None:
    """Print entries in key order: a key, a tab and a value."""
    with browse_table(db, table) as entries, entries.transaction() as txn:
        keys, values = _notations(txn, as_hex)
        view = txn.range(**_parse_bounds(keys, bounds), reverse=reverse, limit=limit)
        if as_json:
            from keystore._cli.sources.dump import write_entries

            pairs = zip(view.keys(), repeat(None)) if keys_only else view.items()
            types = txn.options["keys"], None if keys_only else txn.options["values"]
            out = sys.stdout.buffer
            write_entries(out, pairs, *types, ascii_only=sys.stdout.isatty())
        elif keys_only:
            write_rows((keys.show(key),) for key in view)
        else:
            write_rows((keys.show(key), values.show(value)) for key, value in view.items())


@click.command()
@flags.db
@flags.bounds
@flags.table
@flags.as_hex
@flags.no_lock
def count(db: Place, table: str, as_hex: bool, **bounds: str | None) -> None:
    """Print the number of entries."""
    with browse_table(db, table) as entries:
        keys, _ = _notations(entries, as_hex)
        limits = _parse_bounds(keys, bounds)
        print(entries.range(**limits).count() if limits else len(entries))


@click.command()
@flags.db
@click.argument("key", type=flags.text, required=False)
@click.option(
    "--set", "new", metavar="SECONDS", help="Change the table's ttl: a time, inf or none."
)
@flags.table
@flags.as_hex
def ttl(db: Place, key: str | None, new: str | None, table: str, as_hex: bool) -> None:
    """Print the seconds until KEY expires, or the table's ttl."""
    if new is not None and key is not None:
        raise click.UsageError("--set changes the table; for one entry, use put with --ttl")
    try:
        seconds = None if new in (None, "none") else flags.seconds(str(new))
    except ValueError as error:
        raise click.UsageError(f"--set: {error}, or none") from None
    with open_table(db, table, write=new is not None) as entries:
        if new is not None:
            entries.set_ttl(seconds)
        elif key is None:
            print(entries.options.get("ttl", "none"))
        else:
            try:
                print(entries.time_left(_notations(entries, as_hex)[0].parse(key)))
            except KeyError:
                raise KeyNotFound(f"there is no key {excerpt(key)}") from None


@click.command()
@flags.db
@click.option("--table", type=flags.text, metavar="NAME", help="Only this table.")
def purge(db: Place, table: str | None) -> None:
    """Delete the entries that have expired."""
    with open_existing(db, write=True) as store:
        names = ["", *store.tables()] if table is None else [table]
        deleted = sum(existing_table(store, name).purge() for name in names)
    say(f"Deleted {counted(deleted, 'expired entry', 'expired entries')}.")
