"""Plain LMDB databases. The main database is the default table, and a sub-database a named one."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import lmdb

from keystore._cli.notation import to_bytes, to_text
from keystore._cli.sources.source import DatabaseSource, Pair, Part, unpack
from keystore._cli.terminal import Progress
from keystore._errors import Error
from keystore._storage import lmdb_file
from keystore._types.options import KEY_TYPES, VALUE_TYPES

MAX_KEY_BYTES = 511
MAX_TABLES = 4096
DESCRIPTOR_BYTES = 48  # the size of the main database's value for a sub-database
_BATCH_BYTES = 1 << 24


@contextmanager
def _reporting(path: Path | str) -> Iterator[None]:
    try:
        yield
    except lmdb.Error as error:
        raise Error(f"{path}: LMDB reports: {error}") from error


@contextmanager
def open_lmdb(name: str, data: Path, progress: Progress) -> Iterator["LmdbSource"]:
    """Read someone's data file, without changing it or adding a file beside it."""
    data = data.resolve()
    in_folder = data.name == "data.mdb" and data.with_name("lock.mdb").exists()
    path, lock = (data.parent, data.with_name("lock.mdb")) if in_folder else (data, f"{data}-lock")
    # Through the lock file, a writer learns which snapshots are being read, and spares their pages.
    locked = os.access(lock, os.W_OK)
    with (
        _reporting(name),
        lmdb.open(
            str(path), subdir=in_folder, readonly=True, lock=locked, max_dbs=MAX_TABLES
        ) as env,
    ):
        page_size = env.stat()["psize"]
        if data.stat().st_size < 2 * page_size:
            raise Error(f"{data} is truncated")
        with lmdb_file.watch_commits(data, page_size) as newest_commit:
            snapshot = _Snapshot(name, env, locked, newest_commit)
            with snapshot.checked():
                if lmdb_file.is_truncated(data):
                    raise Error(f"{data} is truncated")
                source = LmdbSource(name, snapshot, progress)
            yield source


class _Snapshot:
    """A read transaction, which notices when a writer that knows nothing of it overtakes it.

    That happens if we may not write to the lock file, or if the writer does not use the same one.
    """

    def __init__(
        self, name: str, env: lmdb.Environment, locked: bool, newest_commit: Callable[[], int]
    ) -> None:
        self._name, self.env, self._locked = name, env, locked
        self._spared = False  # whether the writer is known to use our lock file
        self._newest_commit = newest_commit
        self.txn = self._begin()
        self._commit = self.txn.id()

    def _begin(self) -> lmdb.Transaction:
        while True:
            try:
                return self.env.begin()
            except lmdb.MapResizedError:  # a writer has grown the file since we opened it
                self.env.set_mapsize(0)

    def check(self) -> None:
        """Fail unless all that has been read so far is of this snapshot."""
        if self._spared or (newest := self._newest_commit()) == self._commit:
            return
        if not lmdb_file.may_be_overwritten(self._commit, newest):
            return
        self._spared = self._locked and self._lock_file_keeps_up(newest)
        if not self._spared:
            raise Error(
                f"{self._name} changed while it was being read, and its writer shares no lock "
                "file with this user: stop the writer, and try again"
            )

    def _lock_file_keeps_up(self, newest: int) -> bool:
        """A transaction takes its number from the lock file, where a writer puts each commit's."""
        try:
            with self.env.begin() as txn:
                return not lmdb_file.may_be_overwritten(txn.id(), newest)
        except lmdb.MapResizedError:  # it names a commit that has outgrown our map
            return True

    @contextmanager
    def checked(self) -> Iterator[None]:
        """Check after reading, even if the reading failed: a writer may be the cause."""
        try:
            yield
        except (Error, lmdb.Error, ValueError):
            self.check()
            raise
        self.check()


class LmdbSource(DatabaseSource):
    """One snapshot of a database. It lasts until the environment is closed."""

    def __init__(self, name: str, snapshot: _Snapshot, progress: Progress) -> None:
        self._snapshot, self._txn = snapshot, snapshot.txn
        self._main = snapshot.env.open_db(None, txn=self._txn)
        self._subs = dict(self._find_subs(snapshot.env))
        counts = [self._txn.stat(db)["entries"] for db in (self._main, *self._subs.values())]
        self._main_entries = counts[0] - len(self._subs)
        super().__init__(name, self._main_entries + sum(counts[1:]), progress)

    def _entries(self, db: Any) -> Iterator[Pair]:
        """The snapshot is checked before each step, since LMDB may abort on a reused page."""
        check = self._snapshot.check
        with self._snapshot.checked():
            check()
            for entry in self._txn.cursor(db):
                yield entry
                check()

    def _find_subs(self, env: lmdb.Environment) -> Iterator[tuple[bytes, Any]]:
        """Each sub-database, under its key in the main one. Ordinary entries may lie between."""
        terminator = b"\0" if env.lib_version()[0] else b""
        for key, value in self._entries(self._main):
            if len(value) == DESCRIPTOR_BYTES and key == key.partition(b"\0")[0] + terminator:
                try:
                    yield key, env.open_db(key.rstrip(b"\0"), txn=self._txn, create=False)
                except (lmdb.IncompatibleError, lmdb.NotFoundError):
                    continue

    def parts(self) -> Iterator[Part]:
        tables = {"": self._main} if self._main_entries or not self._subs else {}
        tables.update((to_text(key.rstrip(b"\0")), db) for key, db in self._subs.items())
        for name, db in tables.items():
            yield Part(name, {"keys": "bytes", "values": "bytes"}, partial(self._pairs, name, db))

    def _pairs(self, name: str, db: Any, keys: str, values: str) -> Iterator[Pair]:
        if db.flags()["integerkey"] or db.flags()["reverse_key"]:
            self.notes.append(describe_lost_order(name))
        entries = self._entries(db)
        if not name:
            entries = (entry for entry in entries if entry[0] not in self._subs)
        with self._snapshot.checked():
            yield from unpack_entries(self.tracking(name, entries), keys, values)


def describe_lost_order(name: str) -> str:
    what = repr(name) if name else "the main database"
    return f"{what} has a key order of its own in LMDB; here keys sort as bytes"


def unpack_entries(
    entries: Iterable[tuple[bytes, bytes]], keys: str, values: str
) -> Iterator[Pair]:
    """The entries of one of LMDB's databases, as objects of the types `keys` and `values`."""
    key_type, value_type = KEY_TYPES[keys], VALUE_TYPES[values]
    previous = None
    for key, value in entries:
        if key == previous:
            raise ValueError(
                f"the key {key[:60]!r} has several values (dupsort), and a table holds one; "
                "to load other sub-databases, name each with --from-table"
            )
        previous = key
        yield unpack(key, key_type), unpack(value, value_type)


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
    lmdb_file.trim(path / "data.mdb")


def _create_sub(env: lmdb.Environment, name: str) -> Any:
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
    pack_key, pack_value = KEY_TYPES[keys].pack, VALUE_TYPES[values].pack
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


def _append(env: lmdb.Environment, db: Any, batch: list[tuple[bytes, bytes]]) -> None:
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


def _reserve(env: lmdb.Environment, room: int) -> None:
    needed = (env.info()["last_pgno"] + 1) * env.stat()["psize"] + room
    if needed > env.info()["map_size"]:
        env.set_mapsize(needed + room)
