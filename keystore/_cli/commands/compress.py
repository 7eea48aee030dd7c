"""`keystore compress` and `keystore decompress`: a coder applied to a file or a pipe."""

import os
import secrets
import stat
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

import click

from keystore._errors import Error
from keystore.codec import coder
from keystore.codec._coders import container
from keystore.codec._coders.coder import NAMES

_source = click.argument("source", type=click.File("rb"), default="-")
_target = click.argument(
    "target", type=click.Path(dir_okay=False, readable=False, allow_dash=True), default="-"
)
_force = click.option("--force", "-f", is_flag=True, help="Replace TARGET if it exists.")


@click.command()
@_source
@_target
@click.option(
    "--coder", "name", type=click.Choice(NAMES), default="dynamic", help="Default: dynamic."
)
@click.option("--ell", type=int, help="length-restricted: codewords of 8 + ELL bits at most.")
@click.option(
    "--distinct",
    is_flag=True,
    default=None,
    help="length-restricted: tie the limit to the number of distinct bytes.",
)
@click.option("--costs", type=(float, float), metavar="C0 C1", help="unequal-cost: of a 0 and a 1.")
@_force
def compress(source: BinaryIO, target: str, name: str, force: bool, **options: Any) -> None:
    """Compress a file or a pipe in one pass.

    SOURCE and TARGET default to standard input and output, also written "-".
    """
    try:
        chosen = coder(name, **{key: value for key, value in options.items() if value is not None})
    except (TypeError, ValueError) as error:
        raise click.UsageError(str(error)) from None
    if target == "-" and sys.stdout.isatty():
        raise click.UsageError("compressed data is not for a terminal; name a TARGET or redirect")
    _deliver(container.compress(source, chosen), source, target, force)


@click.command()
@_source
@_target
@_force
def decompress(source: BinaryIO, target: str, force: bool) -> None:
    """Check and restore what `compress` wrote.

    SOURCE and TARGET default to standard input and output, also written "-". If SOURCE is damaged,
    a TARGET file is not written, and a pipe gets only the data before the damage.
    """
    _deliver(container.decompress(source), source, target, force)


def _deliver(pieces: Iterable[bytes], source: BinaryIO, target: str, force: bool) -> None:
    if target == "-" or (os.path.exists(target) and not os.path.isfile(target)):
        with click.open_file(target, "wb") as pipe:  # or a device: nothing to replace
            for piece in pieces:
                pipe.write(piece)
                pipe.flush()
    else:
        _write_whole_or_not_at_all(pieces, source, target, force)


def _permissions(source: BinaryIO) -> int:
    """A file's own, so that a private file does not get a public copy."""
    with suppress(OSError):
        mode = os.fstat(source.fileno()).st_mode
        if stat.S_ISREG(mode):
            return mode & 0o777
    return 0o666


def _write_whole_or_not_at_all(
    pieces: Iterable[bytes], source: BinaryIO, target: str, force: bool
) -> None:
    _refuse_to_replace(target, force)
    path, mode = Path(os.path.realpath(target)), _permissions(source)
    if path.exists():
        mode &= path.stat().st_mode
    scratch = path.with_name(f".keystore-{secrets.token_hex(8)}.tmp")
    try:
        descriptor = os.open(scratch, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    except OSError as error:
        raise OSError(error.errno, error.strerror, target) from None
    try:
        with open(descriptor, "wb") as file:
            file.writelines(pieces)
            file.flush()
            os.fsync(descriptor)
        _refuse_to_replace(target, force)  # it may have appeared in the meantime
        source.close()  # which may be the target, and not every system replaces an open file
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def _refuse_to_replace(target: str, force: bool) -> None:
    if not force and os.path.lexists(target):
        raise Error(f"{target} exists; pass --force to replace it")
