"""Plain LMDB databases. The main database is the default table, and a sub-database a named one."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from keystore._cli.notation import to_bytes, to_text
from keystore._cli.sources.source import TYPES, DatabaseSource, Pair, Part, unpack
from keystore._cli.terminal import Progress, note
from keystore._errors import CorruptionError, Error
from keystore._storage import folder, header
from keystore._storage.engine import lmdb
from keystore._support.seal import unseal
from keystore._tables import layout

MAX_KEY_BYTES = 511
MAX_TABLES = 4096
_BATCH_BYTES = 1 << 24
_MAGIC_OFFSETS = (16, 24)  # after the page header of LMDB 0.9, and of 1.0
_DESCRIPTOR_BYTES = 48  # the main database's value for a sub-database


def is_lmdb(path: Path) -> bool:
    """Whether a path is an LMDB folder, or the data file of one. Other folders are an error."""
    if path.is_dir():
        data = path / "data.mdb"
        if not data.is_file():
            raise Error(f"{path} is a folder, and holds no LMDB database or store")
        if not is_lmdb(data):
            raise Error(f"{data} is not an LMDB file, or its start is damaged or truncated")
        return True
    if not path.is_file():
        return False
    with path.open("rb") as file:
        head = file.read(32)
    return any(head.startswith(folder.LMDB_MAGIC, offset) for offset in _MAGIC_OFFSETS)


@contextmanager
def _reporting(path: Path | str) -> Iterator[None]:
    try:
        yield
    except lmdb.Error as error:
        raise Error(f"{path}: LMDB reports: {error}") from error


@contextmanager
def open_lmdb(path: Path) -> Iterator["lmdb.Environment"]:
    """Open someone's database without changing its data or adding a file to it."""
    if path.name == "data.mdb" and path.with_name("lock.mdb").exists():
        path = path.parent
    subdir = path.is_dir()
    data, lock = (path / "data.mdb", path / "lock.mdb") if subdir else (path, f"{path}-lock")
    # Where there is a lock file there may be a writer, which must know of our snapshot.
    shared = os.access(lock, os.W_OK)
    with (
        _reporting(path),
        lmdb.open(str(path), subdir=subdir, readonly=True, lock=shared, max_dbs=MAX_TABLES) as env,
    ):
        # Reading a page past the end of the file would kill the process.
        if folder.used_bytes(env) > data.stat().st_size:
            raise Error(f"{data} is truncated")
        yield env


def holds_store(env: "lmdb.Environment") -> bool:
    """Whether a database has a store's header or, if damage took that, its default table."""
    key = layout.table_key("")
    with env.begin() as txn:
        first, table = txn.get(header.KEY), txn.get(key)
    try:
        unseal(key, table, "")  # the key is so short that anyone's database may have it
    except CorruptionError:
        return first is not None
    return True


class LmdbSource(DatabaseSource):
    """One snapshot of a database. It lasts until the environment is closed."""

    def __init__(self, name: str, env: "lmdb.Environment", progress: Progress) -> None:
        self._txn = env.begin()
        self._main = env.open_db(None, txn=self._txn)
        self._subs = dict(self._find_subs(env))
        counts = [self._txn.stat(db)["entries"] for db in (self._main, *self._subs.values())]
        self._main_entries = counts[0] - len(self._subs)
        super().__init__(name, self._main_entries + sum(counts[1:]), progress)

    def _find_subs(self, env: "lmdb.Environment") -> Iterator[tuple[bytes, Any]]:
        """Each sub-database, under its key in the main one. Ordinary entries may lie between."""
        terminator = b"\0" if env.lib_version()[0] else b""
        for key, value in self._txn.cursor():
            if len(value) == _DESCRIPTOR_BYTES and key == key.partition(b"\0")[0] + terminator:
                try:
                    yield key, env.open_db(key.rstrip(b"\0"), txn=self._txn, create=False)
                except (lmdb.IncompatibleError, lmdb.NotFoundError):
                    continue

    def parts(self) -> Iterator[Part]:
        tables = {"": self._main} if self._main_entries or not self._subs else {}
        tables.update((to_text(key.rstrip(b"\0")), db) for key, db in self._subs.items())
        for name, db in tables.items():
            if db.flags()["integerkey"] or db.flags()["reverse_key"]:
                note(f"{name!r} has a key order of its own in LMDB; here keys sort as bytes")
            yield Part(name, {"keys": "bytes", "values": "bytes"}, partial(self._pairs, name, db))

    def _pairs(self, name: str, db: Any, keys: str, values: str) -> Iterator[Pair]:
        entries: Iterable[Pair] = self._txn.cursor(db)
        if not name:
            entries = (entry for entry in entries if entry[0] not in self._subs)
        previous = None
        for key, value in self.tracking(name, entries):
            if key == previous:
                raise ValueError(
                    f"the key {key[:60]!r} has several values (dupsort), and a table holds one"
                )
            previous = key
            yield unpack(key, keys), unpack(value, values)


def write_lmdb(path: Path, parts: Iterable[Part]) -> None:
    """Write tables, each in key order, to a new database that any LMDB since 0.9 can read."""
    with (
        _reporting(path),
        lmdb.open(str(path), max_dbs=MAX_TABLES, sync=False, lib_version=0) as env,
    ):
        for part in parts:
            db = _create_sub(env, part.name) if part.name else None
            for batch in _batches(part):
                _append(env, db, batch)
        env.sync(True)


def _create_sub(env: "lmdb.Environment", name: str) -> Any:
    if "\0" in name:
        raise Error(f"plain LMDB cannot name a sub-database {name!r}")
    _reserve(env, 1 << 20)
    try:
        return env.open_db(to_bytes(name))
    except lmdb.IncompatibleError:
        raise Error(
            f"{name!r} is both a table and a key of the default table, "
            "which plain LMDB keeps in one place; write them apart with --table"
        ) from None


def _batches(part: Part) -> Iterator[list[tuple[bytes, bytes]]]:
    keys, values = part.options["keys"], part.options["values"]
    pack_key, pack_value = TYPES[keys].pack, TYPES[values].pack
    batch, used = [], 0
    for key, value in part.pairs(keys, values):
        key, value = pack_key(key), pack_value(value)
        if not 0 < len(key) <= MAX_KEY_BYTES:
            raise Error(
                f"plain LMDB holds keys of 1 to {MAX_KEY_BYTES} bytes, "
                f"and {key[:60]!r} has {len(key):,}"
            )
        batch.append((key, value))
        used += len(key) + len(value) + 128
        if used >= _BATCH_BYTES:
            yield batch
            batch, used = [], 0
    yield batch


def _append(env: "lmdb.Environment", db: Any, batch: list[tuple[bytes, bytes]]) -> None:
    while True:
        try:
            with env.begin(write=True, db=db) as txn:
                _, added = txn.cursor().putmulti(batch, append=True)
        except lmdb.MapFullError:
            _reserve(env, env.info()["map_size"])
            continue
        if added != len(batch):
            raise Error("the keys are out of order; `keystore verify` checks the store")
        return


def _reserve(env: "lmdb.Environment", room: int) -> None:
    needed = folder.used_bytes(env) + room
    if needed > env.info()["map_size"]:
        env.set_mapsize(needed + room)
