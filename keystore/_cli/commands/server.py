"""The commands for the stores of a PostgreSQL database."""

import click

import keystore
from keystore._cli.commands import flags
from keystore._cli.terminal import say, write_rows


@click.command()
@click.argument("url")
def stores(url: str) -> None:
    """List the stores in a PostgreSQL database."""
    write_rows([name] for name in keystore.list_stores(url))


@click.command("drop-store")
@click.argument("url")
@click.option("--name", type=flags.text, required=True, help="Of the store.")
def drop_store(url: str, name: str) -> None:
    """Delete a store from a PostgreSQL database."""
    keystore.drop_store(url, name=name)
    say(f"Dropped the store {name!r}.")
