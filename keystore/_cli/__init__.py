"""The `keystore` command."""

import click

from keystore._cli._analyze import analyze
from keystore._cli._compress import compress, decompress
from keystore._cli._entries import count, delete, get, put, scan
from keystore._cli._program import Program
from keystore._cli._transfer import dump, load
from keystore._cli._upkeep import backup, compact, epochs, stats, tables, verify


@click.group(
    "keystore",
    cls=Program,
    commands=[
        *(analyze, load, dump),
        *(get, put, delete, scan, count),
        *(tables, stats, epochs, compact, verify, backup),
        *(compress, decompress),
    ],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="shannon-keystore", message="%(prog)s %(version)s")
def main() -> None:
    """An ordered key-value store with compressed keys. DB is a store's folder."""
