"""keystore, with its default options and through its public interface."""

from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path

import keystore
from bench.engines.base import Engine, Runs
from bench.generated import Pair


class Keystore(Engine):
    name = family = "keystore"
    value_codec: str | None = None

    def __init__(self, folder: Path, sync: bool = True) -> None:
        options = {"value_codec": self.value_codec} if self.value_codec else {}
        self.db = keystore.open(folder, sync=sync, **options)

    def close(self) -> None:
        self.db.close()

    @classmethod
    def supports(cls, method: str) -> bool:
        if method in ("peekitems", "indexes"):  # which older versions lack
            return hasattr(keystore.Transaction, "peekitem")
        return super().supports(method)

    def entries(self) -> int:
        return len(self.db)

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        self.db.update(pairs)

    def gets(self, keys: list[bytes]) -> Runs:
        with self.db.transaction() as txn:
            yield map(txn.get, keys)

    def lone_gets(self, keys: list[bytes]) -> Runs:
        yield map(self.db.get, keys)

    def batched_gets(self, batches: list[list[bytes]]) -> Runs:
        with self.db.transaction() as txn:
            yield from map(txn.get_many, batches)

    def items(self, starts: list[bytes], length: int) -> Runs:
        with self.db.transaction() as txn:
            for start in starts:
                yield islice(txn.range(start).items(), length)

    def values(self, starts: list[bytes], length: int) -> Runs:
        with self.db.transaction() as txn:
            for start in starts:
                yield islice(txn.range(start).values(), length)

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        with self.db.transaction() as txn:
            yield [txn.range(start, stop).count() for start, stop in bounds]

    def peekitems(self, places: list[int]) -> Runs:
        with self.db.transaction() as txn:
            yield map(txn.peekitem, places)

    def indexes(self, keys: list[bytes]) -> Runs:
        with self.db.transaction() as txn:
            yield map(txn.index, keys)

    def commit(self, puts: list[Pair], gets: Sequence[bytes] = ()) -> list[bytes | None]:
        with self.db.transaction(write=True) as txn:
            found = list(map(txn.get, gets))
            for key, value in puts:
                txn[key] = value
        return found

    def lone_puts(self, pairs: list[Pair]) -> None:
        db = self.db
        for key, value in pairs:
            db[key] = value

    def replace(self, old: list[bytes], new: list[Pair]) -> None:
        with self.db.transaction(write=True) as txn:
            for key in old:
                del txn[key]
            for key, value in new:
                txn[key] = value

    def put_and_seek(self, pairs: list[Pair], starts: list[bytes]) -> list[Pair]:
        found = []
        with self.db.transaction(write=True) as txn:
            for (key, value), start in zip(pairs, starts, strict=True):
                txn[key] = value
                found.append(txn.ceiling(start))
        return found

    def popitems(self, count: int) -> list[Pair]:
        with self.db.transaction(write=True) as txn:
            return [txn.popitem() for _ in range(count)]

    def delete_range(self, start: bytes, stop: bytes) -> None:
        self.db.range(start, stop).delete()

    def delete_ranges(self, bounds: list[tuple[bytes, bytes]]) -> None:
        with self.db.transaction(write=True) as txn:
            for start, stop in bounds:
                txn.range(start, stop).delete()

    def take_first(self, count: int) -> None:
        """Read the first keys, and delete them."""
        with self.db.transaction(write=True) as txn:
            for key in list(islice(txn, count)):
                del txn[key]

    def overtaken_gets(self, pairs: list[Pair]) -> list[bytes | None]:
        """For each pair: begin a reader, commit the pair, and then let the reader get its key."""
        found = []
        for key, value in pairs:
            with self.db.transaction() as reader:
                self.db[key] = value
                found.append(reader.get(key))
        return found

    def rotate(self, pairs: list[Pair]) -> list[Pair]:
        """As a queue: put the pairs, and take as many entries from the front."""
        with self.db.transaction(write=True) as txn:
            for key, value in pairs:
                txn[key] = value
            taken = list(islice(txn.range().items(), len(pairs)))
            for key, _ in taken:
                del txn[key]
        return taken

    def table(self, name: str) -> keystore.Table:
        return self.db.table(name)

    def commit_to(self, table: keystore.Table, puts: list[Pair]) -> None:
        with table.transaction(write=True) as txn:
            for key, value in puts:
                txn[key] = value

    def items_of(self, table: keystore.Table) -> list[Pair]:
        return list(table.items())


class KeystoreAuto(Keystore):
    name = "keystore, auto"
    value_codec = "auto"


class KeystoreZstd(Keystore):
    name = "keystore, zstd"
    value_codec = "zstd"


class KeystoreWaiting(Keystore):
    name = "keystore, writes waiting"
