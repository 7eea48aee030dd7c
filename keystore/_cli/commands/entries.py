"""The commands that read and write entries: get, put, delete, scan and count."""

from itertools import islice
from pathlib import Path
from typing import Any

import click

from keystore._cli.commands import flags
from keystore._cli.notation import HEX, NOTATIONS, Notation, excerpt
from keystore._cli.program import KeyNotFound
from keystore._cli.stores import Table, TransactionTable, browse_table, is_new, open_table, writing
from keystore._cli.terminal import write_rows
from keystore._errors import Error


def _notations(table: Table | TransactionTable, as_hex: bool) -> tuple[Notation, Notation]:
    """The notations of a table's keys and values."""
    keys, values = table.options["keys"], table.options["values"]
    if as_hex and "bytes" not in (keys, values):
        raise Error(f"--hex is for bytes, but this table has {keys} keys and {values} values")
    notations = {**NOTATIONS, "bytes": HEX} if as_hex else NOTATIONS
    return notations[keys], notations[values]


def _parse_bounds(keys: Notation, bounds: dict[str, str | None]) -> dict[str, Any]:
    return {name: keys.parse(text) for name, text in bounds.items() if text is not None}


@click.command()
@flags.db
@click.argument("key", type=flags.text)
@flags.table
@flags.as_hex
def get(db: Path, key: str, table: str, as_hex: bool) -> None:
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
@click.argument("value", type=flags.text)
@flags.table
@flags.as_hex
def put(db: Path, key: str, value: str, table: str, as_hex: bool) -> None:
    """Set the value of a key.

    A missing store or table is created, for str keys and values (with --hex, for bytes).
    """
    kind = "bytes" if as_hex else "str"
    types: dict[str, Any] = {"keys": kind, "values": kind}
    with writing(db, **(types if is_new(db) and not table else {})) as txn:
        entries = txn.table(table, **({} if table in ("", *txn.tables()) else types))
        keys, values = _notations(entries, as_hex)
        entries[keys.parse(key)] = values.parse(value)


@click.command()
@flags.db
@click.argument("texts", metavar="KEY...", type=flags.text, nargs=-1, required=True)
@flags.table
@flags.as_hex
def delete(db: Path, texts: tuple[str, ...], table: str, as_hex: bool) -> None:
    """Delete keys: all of them, or none if one is missing."""
    with open_table(db, table, write=True) as entries, entries.transaction(write=True) as txn:
        keys, _ = _notations(txn, as_hex)
        for text in dict.fromkeys(texts):
            try:
                del txn[keys.parse(text)]
            except KeyError:
                raise KeyNotFound(f"there is no key {excerpt(text)}; nothing was deleted") from None


@click.command()
@flags.db
@flags.bounds
@click.option("--reverse", is_flag=True, help="From the last key to the first.")
@click.option("--limit", type=click.IntRange(0, 2**63 - 1), metavar="N", help="At most N entries.")
@click.option("--keys-only", is_flag=True, help="Leave out the values.")
@flags.table
@flags.as_hex
def scan(
    db: Path,
    reverse: bool,
    limit: int | None,
    keys_only: bool,
    table: str,
    as_hex: bool,
    **bounds: str | None,
) -> None:
    """Print entries in key order: a key, a tab and a value."""
    with browse_table(db, table) as entries, entries.transaction() as txn:
        keys, values = _notations(txn, as_hex)
        view = txn.range(**_parse_bounds(keys, bounds), reverse=reverse)
        if keys_only:
            write_rows((keys.show(key),) for key in islice(view.keys(), limit))
        else:
            pairs = islice(view.items(), limit)
            write_rows((keys.show(key), values.show(value)) for key, value in pairs)


@click.command()
@flags.db
@flags.bounds
@flags.table
@flags.as_hex
def count(db: Path, table: str, as_hex: bool, **bounds: str | None) -> None:
    """Print the number of entries."""
    with browse_table(db, table) as entries:
        keys, _ = _notations(entries, as_hex)
        limits = _parse_bounds(keys, bounds)
        print(entries.range(**limits).count() if limits else len(entries))
