"""The commands that inspect and look after a store."""

import dataclasses
import json
from pathlib import Path
from typing import Any

import click

import keystore
from keystore._cli.commands import flags
from keystore._cli.remote import Place
from keystore._cli.stores import (
    Store,
    Table,
    existing_table,
    hint_at_named_tables,
    open_existing,
    open_table,
    switches,
)
from keystore._cli.terminal import columns, counted, escape, progress_bar, say, size, write_rows
from keystore._errors import Error
from keystore._storage.folder import check_pages


def _figures(stats: keystore.Stats | keystore.EpochStats) -> dict[str, Any]:
    figures = dataclasses.asdict(stats)
    figures.update(key_ratio=stats.key_ratio, value_ratio=stats.value_ratio)
    if isinstance(stats, keystore.Stats):
        figures.update(moved=stats.moved, epochs=[_figures(epoch) for epoch in stats.epochs])
    return figures


def _describe_epochs(stats: keystore.Stats) -> list[str]:
    rows = [
        (
            str(epoch.number),
            f"{epoch.entries:,}",
            f"{epoch.key_ratio:.2f}",
            f"{epoch.value_ratio:.2f}",
            size(epoch.model_bytes),
        )
        for epoch in stats.epochs
    ]
    lines = columns([("epoch", "entries", "key ratio", "value ratio", "model"), *rows])
    if len(stats.epochs) > 1:
        lines.append(
            f"{stats.moved:.1%} of the entries have moved to epoch {stats.epochs[-1].number}. "
            "Writes move the rest, and so does `keystore compact`."
        )
    return lines


def _count_entries(store: Store) -> int:
    return len(store) + sum(len(store.table(name)) for name in store.tables())


def _file_bytes(db: Path) -> int:
    return (db / "data.mdb").stat().st_size


@click.command()
@flags.db
@flags.no_lock
def tables(db: Place) -> None:
    """List the named tables."""
    with open_existing(db) as store:
        write_rows([name] for name in store.tables())


@click.command()
@flags.db
@click.argument("name", metavar="TABLE", type=flags.text)
def drop(db: Place, name: str) -> None:
    """Delete a named table with all that it holds."""
    if not name:
        raise Error("the default table cannot be dropped; `keystore delete` deletes its entries")
    with open_existing(db, write=True) as store:
        entries = len(existing_table(store, name))
        store.drop_table(name)
    say(f"Dropped table {name!r}, which had {counted(entries, 'entry', 'entries')}.")


@click.command()
@flags.db
@click.option("--table", type=flags.text, metavar="NAME", help="Only this table.")
@flags.as_json
@flags.no_lock
def stats(db: Place, table: str | None, as_json: bool) -> None:
    """Show the size and compression of the tables.

    The details are of the default table, or of the one that --table names.
    """
    with open_existing(db) as store:
        names = ["", *store.tables()] if table is None else [table]
        chosen = (existing_table(store, name) for name in names)
        found = [(_settings(entries), entries.stats()) for entries in chosen]
        if not table:
            hint_at_named_tables(store)
    if as_json:
        first, *_ = figures = [{**settings, **_figures(sizes)} for settings, sizes in found]
        each = [{"table": name, **it} for name, it in zip(names, figures, strict=True)]
        print(json.dumps({**first, "tables": each} if table is None else first, indent=2))
    elif len(found) == 1:
        say(*_describe_table(*found[0]))
    else:
        say(*_overview(names, found))
        if found[0][1].entries:
            first_line, *details = _describe_table(*found[0])
            say("", f"The default table: {first_line}", *details)


def _settings(table: Table) -> dict[str, Any]:
    """A table's options, with its value codec by name."""
    settings: dict[str, Any] = dict(table.options)
    settings["value_codec"] = getattr(settings["value_codec"], "name", settings["value_codec"])
    if settings.get("ttl") == float("inf"):
        settings["ttl"] = "inf"  # JSON has no infinity
    return settings


def _overview(names: list[str], found: list[tuple[dict[str, Any], keystore.Stats]]) -> list[str]:
    heading = ("table", "keys", "values", "entries", "raw size", "key ratio", "value ratio")
    rows = [
        (
            *(escape(name) or "(default)", settings["keys"], settings["values"]),
            *(f"{sizes.entries:,}", size(sizes.key_bytes + sizes.value_bytes)),
            *(f"{sizes.key_ratio:.2f}", f"{sizes.value_ratio:.2f}"),
        )
        for name, (settings, sizes) in zip(names, found, strict=True)
    ]
    entries = counted(sum(sizes.entries for _, sizes in found), "entry", "entries")
    total = f"{entries} in {len(names):,} tables, in a store of {size(found[0][1].file_bytes)}"
    return [total, "", *columns([heading, *rows])]


def _describe_table(settings: dict[str, Any], found: keystore.Stats) -> list[str]:
    sizes = [
        ("", "type", "codec", "raw", "encoded", "ratio"),
        (
            *("keys", settings["keys"], settings["key_codec"]),
            *(size(found.key_bytes), size(found.encoded_key_bytes), f"{found.key_ratio:.2f}"),
        ),
        (
            *("values", settings["values"], settings["value_codec"]),
            *(size(found.value_bytes), size(found.encoded_value_bytes), f"{found.value_ratio:.2f}"),
        ),
    ]
    total = f"{counted(found.entries, 'entry', 'entries')}, in a store of {size(found.file_bytes)}"
    if "ttl" in settings:
        total += f"; the ttl is {settings['ttl']}, and {found.expired:,} more have expired"
    return [total, "", *columns(sizes), "", *_describe_epochs(found)]


@click.command()
@flags.db
@click.option("--new", is_flag=True, help="First start an epoch, with a fresh model.")
@flags.table
@flags.as_json
@flags.no_lock
def epochs(db: Place, new: bool, table: str, as_json: bool) -> None:
    """Show a table's live epochs."""
    with open_table(db, table, write=new) as entries:
        if new:
            entries.new_epoch()
        found = entries.stats()
    if as_json:
        figures = _figures(found)
        print(json.dumps({name: figures[name] for name in ("epoch", "moved", "epochs")}, indent=2))
    else:
        say(*_describe_epochs(found))


@click.command()
@flags.db
@flags.value_codec("Re-encode the values with this.")
@flags.table
def compact(db: Place, value_codec: str | None, table: str) -> None:
    """Finish re-encoding, repack, and shrink the file.

    This covers every table unless --table names one. --value-codec changes one table only.
    """
    with open_table(db, table, write=True) as entries, progress_bar("compacting") as progress:
        folder = Path(entries.path)
        before = entries.stats().file_bytes
        rewritten = entries.compact(value_codec=value_codec, progress=progress)
    if rewritten:
        say(f"Compacted from {size(before)} to {size(_file_bytes(folder))}.")
    else:
        say(
            f"Repacked, but the file cannot shrink from {size(_file_bytes(folder))} while another "
            "process has the store open. Later writes reuse the free space."
        )


@click.command()
@flags.db
@flags.no_lock
def verify(db: Place) -> None:
    """Check every page, block and checksum."""
    if isinstance(db, Path):
        check_pages(db, **switches())
    with open_existing(db) as store:
        with progress_bar("verifying") as progress:
            store.verify(progress=progress)
        say(f"OK: {counted(_count_entries(store), 'entry', 'entries')} verified.")


@click.command()
@flags.db
@click.argument("target", callback=flags.new_folder)
@flags.no_lock
def backup(db: Place, target: Path) -> None:
    """Write a minimal, consistent copy to a new folder."""
    with open_existing(db) as store, progress_bar("copying") as progress:
        store.backup(target, progress=progress)
    say(f"Wrote {size(_file_bytes(target))} to {target}.")
