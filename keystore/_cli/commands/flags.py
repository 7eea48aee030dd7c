"""The arguments and flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from keystore._cli.analysis.measure import VALUE_CODECS
from keystore._cli.notation import to_bytes, to_text
from keystore._cli.sources import FORMATS
from keystore._types.options import KEY_TYPES, VALUE_TYPES
from keystore.codec._keys.key_codec import KINDS

Command = TypeVar("Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)


def text(argument: str) -> str:
    """An argument as text, read as UTF-8 even where the locale is ASCII."""
    return to_text(to_bytes(argument))


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    """One decorator that adds several parameters, in the order given."""

    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def value_codec(help: str) -> Callable[[Command], Command]:
    return click.option("--value-codec", type=click.Choice(("none", *VALUE_CODECS)), help=help)


db = click.argument("db", type=PATH)
table = click.option(
    "--table", type=text, default="", metavar="NAME", help="A named table, not the default one."
)
key_codec = click.option("--key-codec", type=click.Choice(KINDS), help="Of a new table.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
as_hex = click.option(
    "--hex", "as_hex", is_flag=True, help="Keys and values of type bytes are in hexadecimal."
)
bounds = together(
    click.option("--prefix", type=text, metavar="KEY", help="Only keys that start with this."),
    click.option("--start", type=text, metavar="KEY", help="Only keys from this one on."),
    click.option("--stop", type=text, metavar="KEY", help="Only keys below this one."),
)

# Each of these flags is a field of `sources.Layout`.
source = together(
    click.argument("source", type=click.Path(allow_dash=True, readable=False)),
    click.option("--format", type=click.Choice(FORMATS), help="Instead of detecting it."),
    click.option("--key", type=text, metavar="NAME", help="The key's column or JSON field."),
    click.option("--value", type=text, metavar="NAME", help="The value's column or JSON field."),
    click.option("--encoding", metavar="NAME", help="Of text that is not UTF-8, such as cp1252."),
    click.option("--binary", is_flag=True, help="Take lines as raw bytes."),
    click.option("--no-quotes", is_flag=True, help="In CSV or TSV, quotes are ordinary text."),
    click.option("--key-type", type=click.Choice(list(KEY_TYPES)), help="Of a new table."),
    click.option("--value-type", type=click.Choice(list(VALUE_TYPES)), help="Of a new table."),
)
