"""The arguments and flags that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from keystore._cli.analysis.measure import VALUE_CODECS
from keystore._cli.notation import to_bytes, to_text
from keystore._cli.remote import GIVEN, Place, Remote, is_url
from keystore._cli.sources.layout import FORMATS
from keystore._cli.stores import SWITCHES
from keystore._types.options import KEY_TYPES, VALUE_TYPES, seconds_to_live
from keystore.codec._keys.key_codec import KINDS

Command = TypeVar("Command", bound=Callable[..., Any])

PATH = click.Path(path_type=Path, readable=False)


def folder(_: click.Context, __: click.Parameter, path: str | None) -> Path | None:
    if path is not None and is_url(path):
        raise click.UsageError("this takes a folder; `keystore load` copies to or from a server")
    return None if path is None else Path(path)


def new_folder(_: click.Context, __: click.Parameter, path: str | None) -> Path | None:
    """The callback for a folder that a command writes. Whoever passes - expects a pipe."""
    if path == "-":
        raise click.UsageError(
            "a database is a folder, and cannot go to standard output: name a new folder, or "
            "for a pipe use `keystore dump DB`"
        )
    return folder(_, __, path)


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


def _switch(names: str, help: str) -> Callable[[Command], Command]:
    """A flag without an argument, which is None if it is not given."""
    return click.option(names, is_flag=True, default=None, help=help)


def _delimiter(argument: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(argument, text(argument))
    if len(character) != 1 or character in '"\r\n':
        raise ValueError("it must be tab, or one character other than a quote or a line end")
    return character


def _at_most_one_value(_: click.Context, __: click.Parameter, names: tuple[str, ...]) -> str | None:
    if len(names) > 1:
        raise click.UsageError("--value names one column or field; --row keeps them all")
    return names[0] if names else None


def seconds(argument: str) -> float:
    try:
        number = int(argument) if argument.isdigit() else float(argument)
        return seconds_to_live(number)
    except ValueError:
        raise ValueError("it must be a number of seconds above 0, or inf") from None


def ttl(help: str) -> Callable[[Command], Command]:
    return click.option("--ttl", type=seconds, metavar="SECONDS", help=help)


def value_codec(help: str) -> Callable[[Command], Command]:
    return click.option("--value-codec", type=click.Choice(("none", *VALUE_CODECS)), help=help)


def _way_of_opening(name: str, help: str) -> Callable[[Command], Command]:
    """A flag that turns off one of `open`'s switches, wherever the command opens a store."""

    def remember(context: click.Context, _: click.Parameter, given: bool) -> None:
        context.meta.setdefault(SWITCHES, {})[name] = not given

    flag = f"--no-{name}"
    return click.option(flag, is_flag=True, expose_value=False, callback=remember, help=help)


def _for_server(name: str, metavar: str, help: str) -> Callable[[Command], Command]:
    """A flag that goes with a URL. It is read before the arguments."""

    def remember(context: click.Context, _: click.Parameter, given: str | None) -> None:
        if given is not None:
            context.meta.setdefault(GIVEN, {})[name] = given if name == "replica" else text(given)

    hidden: dict[str, Any] = {"is_eager": True, "expose_value": False, "callback": remember}
    return click.option(
        f"--{name}", f"server_{name.replace('-', '_')}", metavar=metavar, help=help, **hidden
    )


def _place(context: click.Context, parameter: click.Parameter, given: str) -> Place | str:
    """The callback of DB and SOURCE. The last of them checks that the flags have their URL."""
    flags = context.meta.get(GIVEN, {})
    is_source = parameter.name == "source"
    if is_url(given):
        return given if is_source else Remote.of(given, flags.get("name"), flags.get("replica"))
    is_last = is_source or all(it.name != "source" for it in context.command.params)
    for flag in flags if is_last else ():
        if flag == "from-name" or not isinstance(context.params.get("db"), Remote):
            raise click.UsageError(f"--{flag} is for a store on a server, given by its URL")
    return given if is_source else Path(given)


name = _for_server("name", "NAME", "Of the store, if it is given as a server's URL.")
from_name = _for_server("from-name", "NAME", "Of SOURCE on its server, if that differs.")
db = together(
    click.argument("db", type=click.Path(readable=False), callback=_place),
    name,
    _for_server("replica", "DIR", "The folder for such a store's local copy."),
)
no_lock = _way_of_opening("lock", "Read where locks fail. Nobody may write meanwhile.")
no_readahead = _way_of_opening("readahead", "Read only the pages that are needed.")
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
types = together(
    click.option("--key-type", type=click.Choice(list(KEY_TYPES)), help="Of a new table."),
    click.option("--value-type", type=click.Choice(list(VALUE_TYPES)), help="Of a new table."),
)

# Each of these flags is a field of `Layout`.
source = together(
    click.argument("source", type=click.Path(allow_dash=True, readable=False), callback=_place),
    click.option("--format", type=click.Choice(FORMATS), help="Instead of detecting it."),
    click.option(
        "--records",
        type=text,
        metavar="PATH",
        help="Where the records are within a JSON document, such as data.items.",
    ),
    click.option(
        "--key",
        type=text,
        metavar="NAME",
        multiple=True,
        help="The key's column, or JSON field such as user.id. Repeat it for tuple keys.",
    ),
    click.option(
        "--value",
        type=text,
        metavar="NAME",
        multiple=True,
        callback=_at_most_one_value,
        help="The value's column or JSON field.",
    ),
    _switch("--row", "The value is the whole row, as JSON."),
    click.option(
        "--delimiter", type=_delimiter, metavar="CHAR", help="Between columns, such as ' ' or tab."
    ),
    _switch("--header/--no-header", "Whether the first row names the columns."),
    click.option(
        "--skip",
        type=click.IntRange(0),
        metavar="N",
        help="Drop the first N lines, such as titles.",
    ),
    _switch("--quotes/--no-quotes", "Whether quotes enclose fields, or are ordinary text."),
    _switch("--null", "A NUL byte ends each key, as from find -print0."),
    click.option("--encoding", metavar="NAME", help="Of text that is not UTF-8, such as cp1252."),
    _switch("--binary", "Take lines as bytes, without decoding them."),
    _switch("--raw", "Like --binary, and neither unpack the file nor detect its format."),
    click.option(
        "--from-table",
        type=text,
        metavar="NAME",
        multiple=True,
        help="Only this sub-database or table of SOURCE. It may be repeated.",
    ),
    types,
)
