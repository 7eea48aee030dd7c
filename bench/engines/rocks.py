"""RocksDB, through rocksdict. That has no transactions, so writes go in atomic batches."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from operator import indexOf
from pathlib import Path
from typing import Any

from bench.engines.base import CACHE_BYTES, Engine, Runs
from bench.generated import Pair

with suppress(ImportError):  # the commands then leave RocksDB out
    import rocksdict


class Rocks(Engine):
    name = "RocksDB"
    family = "rocksdb"

    def __init__(self, folder: Path, sync: bool = True) -> None:
        self.folder, self.options = folder, rocksdict.Options(raw_mode=True)
        self.options.set_compression_type(rocksdict.DBCompressionType.zstd())
        blocks = rocksdict.BlockBasedOptions()
        blocks.set_block_cache(rocksdict.Cache(CACHE_BYTES))
        self._tune(blocks)
        self.options.set_block_based_table_factory(blocks)
        # Unless it is named, the column family is reopened with a small cache of its own.
        self.db = rocksdict.Rdict(str(folder), self.options, {"default": self.options})
        self.writing = rocksdict.WriteOptions()
        self.writing.sync = sync
        self.db.set_write_options(self.writing)

    def _tune(self, blocks: Any) -> None:
        blocks.set_bloom_filter(10, False)

    def close(self) -> None:
        self.db.close()  # which flushes

    @staticmethod
    def file_bytes(folder: Path) -> int:
        return sum(path.stat().st_size for path in folder.glob("*.sst"))

    def entries(self) -> int:
        return sum(1 for _ in self.db.keys())  # noqa: SIM118

    def _write(self, pairs: Iterable[Pair], options: Any) -> None:
        batch = rocksdict.WriteBatch(raw_mode=True)
        put = batch.put
        for key, value in pairs:
            put(key, value)
        self.db.write(batch, options)

    def load(self, pairs: Iterable[Pair], ordered: bool) -> None:
        if ordered:
            self._ingest(pairs)
            return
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

    def _ingest(self, pairs: Iterable[Pair]) -> None:
        """Sorted input can be written straight to a file of the last level."""
        path, writer = self.folder / "sorted", rocksdict.SstFileWriter(self.options)
        writer.open(str(path))
        for key, value in pairs:
            writer[key] = value
        writer.finish()
        moving = rocksdict.IngestExternalFileOptions()
        moving.set_move_files(True)
        self.db.ingest_external_file([str(path)], moving)

    def gets(self, keys: list[bytes]) -> Runs:
        yield map(self.db.get, keys)

    lone_gets = gets

    def batched_gets(self, batches: list[list[bytes]]) -> Runs:
        yield from map(self.db.get, batches)

    def items(self, starts: list[bytes], length: int) -> Runs:
        items = self.db.items
        for start in starts:
            yield islice(items(from_key=start), length)

    def values(self, starts: list[bytes], length: int) -> Runs:
        for start in starts:
            yield islice(self.db.values(from_key=start), length)

    def counts(self, bounds: list[tuple[bytes, bytes]]) -> Runs:
        for start, stop in bounds:
            yield [indexOf(self.db.keys(from_key=start), stop)]

    def commit(self, puts: list[Pair], gets: Sequence[bytes] = ()) -> list[bytes | None]:
        found = list(map(self.db.get, gets))
        self._write(puts, self.writing)
        return found

    def lone_puts(self, pairs: list[Pair]) -> None:
        db = self.db
        for key, value in pairs:
            db[key] = value


class RocksSmall(Rocks):
    """Tuned for size: zstd at level 15, large blocks, few restart points, and no filter."""

    name = "RocksDB, small"
    family = "rocksdb-small"

    def _tune(self, blocks: Any) -> None:
        self.options.set_compression_options(-14, 15, 0, 0)  # all but the level are the defaults
        blocks.set_block_size(64 << 10)
        blocks.set_block_restart_interval(128)


class RocksDictionary(Rocks):
    """Tuned for records: zstd at level 9 with a trained dictionary, and no filter."""

    name = "RocksDB, dictionary"
    family = "rocksdb-small"

    def _tune(self, blocks: Any) -> None:
        dictionary = 64 << 10
        self.options.set_compression_options(-14, 9, 0, dictionary)
        self.options.set_zstd_max_train_bytes(100 * dictionary)
        blocks.set_block_size(16 << 10)
