"""The `keystore` command."""

import click

from keystore._cli.commands.analyze import analyze
from keystore._cli.commands.compress import compress, decompress
from keystore._cli.commands.entries import count, delete, get, purge, put, scan, ttl
from keystore._cli.commands.salvage import salvage
from keystore._cli.commands.server import drop_store, stores
from keystore._cli.commands.transfer import dump, load
from keystore._cli.commands.upkeep import backup, compact, drop, epochs, stats, tables, verify
from keystore._cli.program import Program


@click.group(
    "keystore",
    cls=Program,
    commands=[
        *(analyze, load, dump),
        *(get, put, delete, scan, count, ttl, purge),
        *(tables, drop, stats, epochs, compact, verify, backup, salvage),
        *(stores, drop_store),
        *(compress, decompress),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="shannon-keystore", message="%(prog)s %(version)s")
def main() -> None:
    """An ordered key-value store with compressed keys. DB is a store's folder or URL."""
