"""SQLite, as one table without row ids, and with a write-ahead log."""

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from operator import itemgetter
from pathlib import Path

from bench.engines.base import CACHE_BYTES, Engine, Runs
from bench.generated import Pair

PUT = "INSERT OR REPLACE INTO kv VALUES (?, ?)"


class Sqlite(Engine):
    name = "SQLite"
    family = "sqlite"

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

    @staticmethod
    def file_bytes(folder: Path) -> int:
        return (folder / "data.sqlite").stat().st_size

    def entries(self) -> int:
        return self.execute("SELECT count(*) FROM kv").fetchone()[0]

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        self.execute("PRAGMA journal_mode = DELETE")  # a log would hold every page a second time
        with self.db:
            self.execute("BEGIN")
            self.db.executemany(PUT, pairs)
        self.execute("VACUUM")
        self.execute("PRAGMA journal_mode = WAL").fetchall()

    def _values_of(self, keys: Sequence[bytes]) -> Iterator[bytes | None]:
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

    def items(self, starts: list[bytes], length: int) -> Runs:
        query = f"SELECT k, v FROM kv WHERE k >= ? ORDER BY k LIMIT {length}"
        with self.db:
            self.execute("BEGIN")
            for start in starts:
                yield self.execute(query, (start,))

    def values(self, starts: list[bytes], length: int) -> Runs:
        query = f"SELECT v FROM kv WHERE k >= ? ORDER BY k LIMIT {length}"
        for start in starts:
            yield map(itemgetter(0), self.execute(query, (start,)))

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        for pair in bounds:
            yield self.execute("SELECT count(*) FROM kv WHERE k >= ? AND k < ?", pair).fetchone()

    def commit(self, puts: list[Pair], gets: Sequence[bytes] = ()) -> list[bytes | None]:
        with self.db:
            self.execute("BEGIN IMMEDIATE")
            found = list(self._values_of(gets))
            self.db.executemany(PUT, puts)
        return found

    def lone_puts(self, pairs: list[Pair]) -> None:
        for pair in pairs:
            self.execute(PUT, pair)
