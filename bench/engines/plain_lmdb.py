"""LMDB with the keys as they are, through py-lmdb."""

from collections.abc import Iterable, Sequence
from itertools import islice
from operator import indexOf, itemgetter
from pathlib import Path
from typing import Any

import lmdb

from bench.engines.base import Engine, Runs
from bench.generated import Pair


class Lmdb(Engine):
    name = family = "py-lmdb"
    readahead = False
    max_tables = 0  # each one that is allowed makes a transaction a little slower to begin

    def __init__(self, folder: Path, sync: bool = True) -> None:
        self.env = lmdb.open(
            str(folder),
            map_size=1 << 36,
            sync=sync,
            readahead=self.readahead,
            max_dbs=self.max_tables,
        )

    def close(self) -> None:
        self.env.close()

    def entries(self) -> int:
        return self.env.stat()["entries"]

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        with self.env.begin(write=True) as txn:
            txn.cursor().putmulti(pairs, append=ordered)

    def gets(self, keys: list[bytes]) -> Runs:
        with self.env.begin() as txn:
            yield map(txn.get, keys)

    def lone_gets(self, keys: list[bytes]) -> Runs:
        begin = self.env.begin
        yield (begin().get(key) for key in keys)  # dropping a reader ends it, faster than `with`

    def batched_gets(self, batches: list[list[bytes]]) -> Runs:
        """Gives items, where the other engines give values."""
        with self.env.begin() as txn:
            yield from map(txn.cursor().getmulti, batches)

    def items(self, starts: list[bytes], length: int) -> Runs:
        with self.env.begin() as txn:
            cursor = txn.cursor()
            for start in starts:
                cursor.set_range(start)
                yield islice(cursor.iternext(), length)

    def values(self, starts: list[bytes], length: int) -> Runs:
        with self.env.begin() as txn:
            cursor = txn.cursor()
            for start in starts:
                cursor.set_range(start)
                yield islice(cursor.iternext(keys=False), length)

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        with self.env.begin() as txn:
            cursor = txn.cursor()
            for start, stop in bounds:
                cursor.set_range(start)
                yield [indexOf(cursor.iternext(values=False), stop)]  # it must walk, but in C

    def commit(self, puts: list[Pair], gets: Sequence[bytes] = ()) -> list[bytes | None]:
        with self.env.begin(write=True) as txn:
            found = list(map(txn.get, gets))
            txn.cursor().putmulti(puts)
        return found

    def lone_puts(self, pairs: list[Pair]) -> None:
        begin = self.env.begin
        for key, value in pairs:
            with begin(write=True) as txn:
                txn.put(key, value)

    def put_and_seek(self, pairs: list[Pair], starts: list[bytes]) -> list[Pair]:
        found = []
        with self.env.begin(write=True) as txn:
            cursor = txn.cursor()
            for (key, value), start in zip(pairs, starts, strict=True):
                cursor.put(key, value)
                cursor.set_range(start)
                found.append(cursor.item())
        return found

    def popitems(self, count: int) -> list[Pair]:
        taken = []
        with self.env.begin(write=True) as txn:
            cursor = txn.cursor()
            for _ in range(count):
                cursor.last()
                taken.append(cursor.item())
                cursor.delete()
        return taken

    def delete_range(self, start: bytes, stop: bytes) -> None:
        with self.env.begin(write=True) as txn:
            cursor = txn.cursor()
            cursor.set_range(start)
            key, delete = cursor.key, cursor.delete
            while key() < stop and delete():
                pass

    def delete_ranges(self, bounds: list[tuple[bytes, bytes]]) -> None:
        with self.env.begin(write=True) as txn:
            cursor = txn.cursor()
            key, delete = cursor.key, cursor.delete
            for start, stop in bounds:
                cursor.set_range(start)
                while key() < stop and delete():
                    pass

    def replace(self, old: list[bytes], new: list[Pair]) -> None:
        with self.env.begin(write=True) as txn:
            for key in old:
                txn.delete(key)
            txn.cursor().putmulti(new)

    def take_first(self, count: int) -> None:
        with self.env.begin(write=True) as txn:
            cursor = txn.cursor()
            cursor.first()
            for _ in range(count):
                cursor.key()
                cursor.delete()

    def overtaken_gets(self, pairs: list[Pair]) -> list[bytes | None]:
        found, begin = [], self.env.begin
        for key, value in pairs:
            with begin() as reader:
                with begin(write=True) as txn:
                    txn.put(key, value)
                found.append(reader.get(key))
        return found

    def rotate(self, pairs: list[Pair]) -> list[Pair]:
        taken = []
        with self.env.begin(write=True) as txn:
            cursor = txn.cursor()
            cursor.putmulti(pairs, append=True)
            cursor.first()
            for _ in pairs:
                taken.append(cursor.item())
                cursor.delete()
        return taken


class LmdbWithTables(Lmdb):
    max_tables = 64

    def table(self, name: str) -> Any:
        return self.env.open_db(name.encode())

    def commit_to(self, table: Any, puts: list[Pair]) -> None:
        with self.env.begin(table, write=True) as txn:
            txn.cursor().putmulti(puts)

    def items_of(self, table: Any) -> list[Pair]:
        with self.env.begin(table) as txn:
            return list(txn.cursor())


class LmdbSorting(Lmdb):
    """A large load in random order would outgrow the dirty pages that LMDB keeps in memory."""

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        super().load(sorted(pairs, key=itemgetter(0)), ordered=True)


class LmdbReadingAhead(Lmdb):
    name = "py-lmdb, readahead"
    readahead = True
