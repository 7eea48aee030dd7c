"""`keystore salvage`."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import keystore
from keystore._cli.commands import flags
from keystore._cli.notation import NOTATIONS, excerpt
from keystore._cli.sources.dump import json_field
from keystore._cli.terminal import counted, progress_bar, say
from keystore._tables.layout import describe_table
from keystore._types.options import KEY_TYPES

if TYPE_CHECKING:
    from keystore._admin.salvage.report import KeyRange, TableReport

_RANGES_SHOWN = 10


@click.command()
@click.argument("damaged", type=click.Path(readable=False), callback=flags.folder)
@click.argument("new", callback=flags.new_folder)
@flags.as_json
def salvage(damaged: Path, new: Path, as_json: bool) -> None:
    """Write what is left of a damaged store to a new folder.

    DAMAGED is not changed. The report says what was saved, and where entries may be lost.
    """
    with progress_bar("salvaging") as progress:
        report = keystore.salvage(damaged, new, progress=progress)
    if as_json:
        tables = [
            table | {"lost": list(map(_as_json, table["lost"]))} for table in report["tables"]
        ]
        print(json.dumps(report | {"tables": tables}, indent=2))
        return
    saved = sum(table["saved"] for table in report["tables"])
    say(f"Saved {counted(saved, 'entry', 'entries')} to {new}.")
    for table in report["tables"]:
        say(*_describe(table))
    if report["tables_may_be_missing"]:
        say("The list of tables was damaged, so whole tables may be missing.")


def _as_json(lost: "KeyRange") -> dict[str, Any]:
    """With the keys as a dump has them."""
    fields: dict[str, Any] = {}
    for name, key in lost.items():
        if key is None:
            fields[name] = None
        else:
            field = json_field(name.encode(), key, KEY_TYPES[type(key).__name__])
            fields |= json.loads(b"{%b}" % field)
    return fields


def _describe(table: "TableReport") -> list[str]:
    name, recorded, lost = describe_table(table["table"]), table["recorded"], table["lost"]
    total = "; its count is lost" if recorded is None else f" of {recorded:,}"
    lines = [f"{name[0].upper()}{name[1:]}: {table['saved']:,} saved{total}."]
    for keys in lost[:_RANGES_SHOWN]:
        start, stop = _show(keys["start"], "the first"), _show(keys["stop"], "the last")
        lines.append(
            f"  Lost: {start}" if start == stop else f"  Lost: keys from {start} to {stop}"
        )
    if len(lost) > _RANGES_SHOWN:
        lines.append(f"  And {counted(len(lost) - _RANGES_SHOWN, 'more range')}: --json lists all.")
    if table["out_of_date"]:
        lines.append(
            "  Recent writes may be undone: entries may be missing or out of date, and deleted "
            "ones may be back."
        )
    return lines


def _show(key: Any, otherwise: str) -> str:
    return otherwise if key is None else excerpt(NOTATIONS[type(key).__name__].show(key))
