"""Opening stores for commands, so that none creates a store or a table by accident."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

import keystore
from keystore._cli.remote import Place, Remote
from keystore._cli.terminal import note
from keystore._errors import Error
from keystore._storage import folder, system

Store = keystore.Store[Any, Any]
Table = keystore.Table[Any, Any]
Transaction = keystore.Transaction[Any, Any]
TransactionTable = keystore.TransactionTable[Any, Any]

SWITCHES = "keystore.switches"  # the key under which a command's context keeps them


def switches() -> dict[str, Any]:
    """What --no-lock and --no-readahead ask of `open`."""
    context = click.get_current_context(silent=True)
    return {} if context is None else dict(context.meta.get(SWITCHES, {}))


def is_new(path: Place) -> bool:
    """Whether writing to a path would create a database: it is missing, or a folder without one."""
    if isinstance(path, Remote):
        return path.is_new()
    return not (path.is_file() or os.path.lexists(path / folder.DATA))


def open_existing(path: Place, *, write: bool = False) -> Store:
    if isinstance(path, Remote):
        return path.open_existing(write)
    store: Store = keystore.open(path, readonly=True, **switches())
    if write:
        store.close()
        store = keystore.open(path, **switches())
    return store


def existing_table(store: Store, name: str) -> Table:
    if name and name not in store.tables():
        raise Error(f"there is no table named {name!r}; `keystore tables` lists them")
    return store.table(name) if name else store


@contextmanager
def open_table(path: Place, name: str, *, write: bool = False) -> Iterator[Table]:
    with open_existing(path, write=write) as store:
        yield existing_table(store, name)


@contextmanager
def browse_table(path: Place, name: str) -> Iterator[Table]:
    """Like `open_table`, with a hint for whoever looks in the default table and finds nothing."""
    with open_existing(path) as store:
        yield existing_table(store, name)
        if not name:
            hint_at_named_tables(store)


def hint_at_named_tables(store: Store) -> None:
    if not len(store) and store.tables():
        note("the default table is empty; `keystore tables` lists the others, for --table")


@contextmanager
def writing(path: Place, **options: Any) -> Iterator[Transaction]:
    """A write transaction. If the store is new, it appears at `path` only after the commit."""
    if isinstance(path, Remote):
        with path.open_or_create(options) as store, store.transaction(write=True) as txn:
            yield txn
        return
    with (
        staged(path) if is_new(path) else nullcontext(path) as place,
        keystore.open(place, **options) as store,
        store.transaction(write=True) as txn,
    ):
        yield txn


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A place to build a database, which moves into the folder `path` only if all goes well."""
    path = path.resolve()
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise Error(f"cannot create {path}: {nearest} is not a writable folder")
    # It is not private, as a file can inherit its permissions from the folder that it is made in.
    built = nearest / f".keystore-partial-{os.urandom(8).hex()}" / "new"
    try:
        built.parent.mkdir()
        try:
            yield built
        except Error as error:  # the user knows nothing of the scratch folder
            error.args = (str(error).replace(str(built), str(path)),)
            raise
        path.mkdir(parents=True, exist_ok=True)
        with folder.Opened(str(path)) as descriptor:
            if not (system.try_lock(descriptor) and is_new(path)):
                raise Error(f"something else created {path} meanwhile; it is left as it is")
            folder.install(str(built / folder.DATA), str(path))
    finally:
        shutil.rmtree(built.parent, ignore_errors=True)
