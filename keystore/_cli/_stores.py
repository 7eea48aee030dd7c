"""Opening stores for commands, so that none creates a store or a table by accident."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import keystore
from keystore._errors import Error

Store = keystore.Store[Any, Any]
Table = keystore.Table[Any, Any]
Transaction = keystore.Transaction[Any, Any]
TransactionTable = keystore.TransactionTable[Any, Any]


def is_vacant(path: Path) -> bool:
    """Whether a path is free for a new database: missing, or an empty folder."""
    return not path.exists() or (path.is_dir() and not any(path.iterdir()))


def open_existing(path: Path, *, write: bool = False) -> Store:
    store: Store = keystore.open(path, readonly=True)
    if write:
        store.close()
        store = keystore.open(path)
    return store


def existing_table(store: Store, name: str) -> Table:
    if name and name not in store.tables():
        raise Error(f"there is no table named {name!r}; `keystore tables` lists them")
    return store.table(name) if name else store


@contextmanager
def open_table(path: Path, name: str, *, write: bool = False) -> Iterator[Table]:
    with open_existing(path, write=write) as store:
        yield existing_table(store, name)


@contextmanager
def writing(path: Path, **options: Any) -> Iterator[Transaction]:
    """A write transaction on a store, which if it is new appears only once that has committed."""
    with (
        staged(path) if is_vacant(path) else nullcontext(path) as place,
        keystore.open(place, **options) as store,
        store.transaction(write=True) as txn,
    ):
        yield txn


@contextmanager
def staged(path: Path) -> Iterator[Path]:
    """A place to build a database, which moves to the vacant `path` only if all goes well."""
    path = path.resolve()
    nearest = next(folder for folder in (path, *path.parents) if folder.exists())
    if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
        raise Error(f"cannot create {path}: {nearest} is not a writable folder")
    with tempfile.TemporaryDirectory(prefix=".keystore-partial-", dir=nearest) as scratch:
        built = Path(scratch, "new")
        yield built
        path.mkdir(parents=True, exist_ok=True)
        if any(entry != built.parent for entry in path.iterdir()):
            raise Error(f"something else created {path} meanwhile; it is left as it is")
        (built / "data.mdb").rename(path / "data.mdb")
    for folder in (path, path.parent):
        _sync_folder(folder)


def _sync_folder(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
