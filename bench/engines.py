"""Each engine, used as its own experts would.

A method does a whole workload, so no adapter stands between the loop and the engine. Those that
read yield *runs*: the engine's own iterators, each to be used up before the next is asked for.
With `sync`, every engine waits for the disk at each commit; without it, none does.
"""

import sqlite3
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from itertools import islice
from operator import indexOf, itemgetter
from pathlib import Path
from typing import Any

import lmdb

import keystore
from bench.sets import Pair

try:
    import rocksdict
except ImportError:
    rocksdict = None

LMDB_MAX_KEY = 511
SEEK_ITEMS = 20
CACHE_BYTES = 1 << 30

Runs = Iterator[Iterable[Any]]
Batch = tuple[list[bytes], list[Pair]]  # the keys that a transaction reads, and then its writes


class Engine(ABC):
    name: str

    @abstractmethod
    def __init__(self, folder: Path, sync: bool = True) -> None: ...

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        """Fill an empty store, and leave it durable and compact."""

    @abstractmethod
    def gets(self, keys: list[bytes]) -> Runs:
        """The value of each key or None, in one transaction."""

    @abstractmethod
    def lone_gets(self, keys: list[bytes]) -> Runs:
        """The same, with a transaction for each."""

    @abstractmethod
    def seeks(self, starts: list[bytes]) -> Runs:
        """`SEEK_ITEMS` items from each of these stored keys."""

    @abstractmethod
    def items(self) -> Runs: ...

    @abstractmethod
    def values(self) -> Runs: ...

    @abstractmethod
    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        """The number of entries from each stored key up to another."""

    @abstractmethod
    def transactions(self, batches: list[Batch]) -> Runs:
        """Commit each batch, and give the values that it read."""

    @abstractmethod
    def lone_puts(self, pairs: list[Pair]) -> None:
        """Commit each pair."""

    @staticmethod
    def file_bytes(folder: Path) -> int:
        """The size of a closed store."""
        return (folder / "data.mdb").stat().st_size


class Keystore(Engine):
    name = "keystore"
    value_codec: str | None = None

    def __init__(self, folder: Path, sync: bool = True) -> None:
        options = {"value_codec": self.value_codec} if self.value_codec else {}
        self.db = keystore.open(folder, sync=sync, **options)

    def close(self) -> None:
        self.db.close()

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        self.db.update(pairs)

    def gets(self, keys: list[bytes]) -> Runs:
        with self.db.transaction() as txn:
            yield map(txn.get, keys)

    def lone_gets(self, keys: list[bytes]) -> Runs:
        yield map(self.db.get, keys)

    def seeks(self, starts: list[bytes]) -> Runs:
        with self.db.transaction() as txn:
            for start in starts:
                yield islice(txn.range(start).items(), SEEK_ITEMS)

    def items(self) -> Runs:
        with self.db.transaction() as txn:
            yield txn.range().items()

    def values(self) -> Runs:
        with self.db.transaction() as txn:
            yield txn.range().values()

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        with self.db.transaction() as txn:
            for start, stop in bounds:
                yield [txn.range(start, stop).count()]

    def transactions(self, batches: list[Batch]) -> Runs:
        for reads, writes in batches:
            with self.db.transaction(write=True) as txn:
                yield map(txn.get, reads)
                for key, value in writes:
                    txn[key] = value

    def lone_puts(self, pairs: list[Pair]) -> None:
        db = self.db
        for key, value in pairs:
            db[key] = value


class KeystoreZstd(Keystore):
    name = "keystore, zstd"
    value_codec = "zstd"


class Lmdb(Engine):
    name = "py-lmdb"
    readahead = False

    def __init__(self, folder: Path, sync: bool = True) -> None:
        self.env = lmdb.open(str(folder), map_size=1 << 36, sync=sync, readahead=self.readahead)

    def close(self) -> None:
        self.env.close()

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        with self.env.begin(write=True) as txn:
            txn.cursor().putmulti(pairs, append=ordered)

    def gets(self, keys: list[bytes]) -> Runs:
        with self.env.begin() as txn:
            yield map(txn.get, keys)

    def lone_gets(self, keys: list[bytes]) -> Runs:
        begin = self.env.begin
        yield (begin().get(key) for key in keys)  # dropping a reader ends it, faster than `with`

    def seeks(self, starts: list[bytes]) -> Runs:
        with self.env.begin() as txn:
            cursor = txn.cursor()
            for start in starts:
                cursor.set_range(start)
                yield islice(cursor.iternext(), SEEK_ITEMS)

    def items(self) -> Runs:
        with self.env.begin() as txn:
            yield txn.cursor().iternext()

    def values(self) -> Runs:
        with self.env.begin() as txn:
            yield txn.cursor().iternext(keys=False)

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        with self.env.begin() as txn:
            cursor = txn.cursor()
            for start, stop in bounds:
                cursor.set_range(start)
                yield [indexOf(cursor.iternext(values=False), stop)]  # it must walk, but in C

    def transactions(self, batches: list[Batch]) -> Runs:
        for reads, writes in batches:
            with self.env.begin(write=True) as txn:
                yield map(txn.get, reads)
                txn.cursor().putmulti(writes)

    def lone_puts(self, pairs: list[Pair]) -> None:
        begin = self.env.begin
        for key, value in pairs:
            with begin(write=True) as txn:
                txn.put(key, value)


class LmdbReadingAhead(Lmdb):
    name = "py-lmdb, readahead"
    readahead = True


class LmdbSorting(Lmdb):
    name = "py-lmdb, sorting first"

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        super().load(sorted(pairs, key=itemgetter(0)), ordered=True)


class Rocks(Engine):
    """rocksdict has no transactions: reads see the latest data, and writes go in atomic batches."""

    name = "RocksDB"
    filter_bits = 10

    def __init__(self, folder: Path, sync: bool = True) -> None:
        blocks = rocksdict.BlockBasedOptions()
        blocks.set_block_cache(rocksdict.Cache(CACHE_BYTES))
        if self.filter_bits:
            blocks.set_bloom_filter(self.filter_bits, False)
        options = rocksdict.Options(raw_mode=True)
        options.set_compression_type(rocksdict.DBCompressionType.zstd())
        options.set_block_based_table_factory(blocks)
        # Unless it is named, the column family is reopened with a small cache of its own.
        self.db = rocksdict.Rdict(str(folder), options, {"default": options})
        self.writing = rocksdict.WriteOptions()
        self.writing.sync = sync
        self.db.set_write_options(self.writing)

    def close(self) -> None:
        self.db.close()  # which flushes

    def _write(self, pairs: Iterable[Pair], options: Any) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        put = batch.put
        for key, value in pairs:
            put(key, value)
        self.db.write(batch, options)

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        unlogged, source = rocksdict.WriteOptions(), iter(pairs)
        unlogged.disable_wal = True
        self.db.set_options({"disable_auto_compactions": "true"})
        while batch := list(islice(source, 10_000)):
            self._write(batch, unlogged)
        self.db.flush()
        # Rewriting the last level drops the sequence numbers.
        whole = rocksdict.CompactOptions()
        whole.set_bottommost_level_compaction(rocksdict.BottommostLevelCompaction.force_optimized())
        self.db.compact_range(None, None, whole)

    def gets(self, keys: list[bytes]) -> Runs:
        yield map(self.db.get, keys)

    lone_gets = gets

    def seeks(self, starts: list[bytes]) -> Runs:
        items = self.db.items
        for start in starts:
            yield islice(items(from_key=start), SEEK_ITEMS)

    def items(self) -> Runs:
        yield self.db.items()

    def values(self) -> Runs:
        yield self.db.values()

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        for start, stop in bounds:
            yield [indexOf(self.db.keys(from_key=start), stop)]

    def transactions(self, batches: list[Batch]) -> Runs:
        for reads, writes in batches:
            yield map(self.db.get, reads)
            self._write(writes, self.writing)

    def lone_puts(self, pairs: list[Pair]) -> None:
        db = self.db
        for key, value in pairs:
            db[key] = value

    @staticmethod
    def file_bytes(folder: Path) -> int:
        return sum(path.stat().st_size for path in folder.glob("*.sst"))


class RocksUnfiltered(Rocks):
    name = "RocksDB, no filter"
    filter_bits = 0


class Sqlite(Engine):
    name = "SQLite"
    _PUT = "INSERT OR REPLACE INTO kv VALUES (?, ?)"

    def __init__(self, folder: Path, sync: bool = True) -> None:
        folder.mkdir(exist_ok=True)
        self.db = sqlite3.connect(folder / "data.sqlite", isolation_level=None)
        self.db.executescript(f"""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = {"FULL" if sync else "OFF"};
            PRAGMA mmap_size = {CACHE_BYTES};
            PRAGMA cache_size = -{CACHE_BYTES >> 10};
            CREATE TABLE IF NOT EXISTS kv (k BLOB PRIMARY KEY, v BLOB NOT NULL) WITHOUT ROWID;
        """)
        self.execute = self.db.cursor().execute

    def close(self) -> None:
        self.db.close()

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        self.execute("PRAGMA journal_mode = DELETE")  # a log would hold every page a second time
        with self.db:
            self.execute("BEGIN")
            self.db.executemany(self._PUT, pairs)
        self.execute("VACUUM")
        self.execute("PRAGMA journal_mode = WAL").fetchall()

    def _values_of(self, keys: list[bytes]) -> Iterator[bytes | None]:
        execute = self.execute
        for key in keys:
            row = execute("SELECT v FROM kv WHERE k = ?", (key,)).fetchone()
            yield row and row[0]

    def gets(self, keys: list[bytes]) -> Runs:
        with self.db:
            self.execute("BEGIN")
            yield self._values_of(keys)

    def lone_gets(self, keys: list[bytes]) -> Runs:
        yield self._values_of(keys)

    def seeks(self, starts: list[bytes]) -> Runs:
        query = f"SELECT k, v FROM kv WHERE k >= ? ORDER BY k LIMIT {SEEK_ITEMS}"
        with self.db:
            self.execute("BEGIN")
            for start in starts:
                yield self.execute(query, (start,))

    def items(self) -> Runs:
        yield self.execute("SELECT k, v FROM kv ORDER BY k")

    def values(self) -> Runs:
        yield map(itemgetter(0), self.execute("SELECT v FROM kv ORDER BY k"))

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        with self.db:
            self.execute("BEGIN")
            for pair in bounds:
                yield self.execute(
                    "SELECT count(*) FROM kv WHERE k >= ? AND k < ?", pair
                ).fetchone()

    def transactions(self, batches: list[Batch]) -> Runs:
        for reads, writes in batches:
            with self.db:
                self.execute("BEGIN IMMEDIATE")
                yield self._values_of(reads)
                self.db.executemany(self._PUT, writes)

    def lone_puts(self, pairs: list[Pair]) -> None:
        for pair in pairs:
            self.execute(self._PUT, pair)

    @staticmethod
    def file_bytes(folder: Path) -> int:
        return (folder / "data.sqlite").stat().st_size


def installed(*engines: type[Engine]) -> list[type[Engine]]:
    return [engine for engine in engines if rocksdict or not issubclass(engine, Rocks)]
