"""The stores that are compared, each used as its own experts would."""

from bench.engines.base import Engine, Runs
from bench.engines.ours import Keystore, KeystoreWaiting, KeystoreZstd
from bench.engines.plain_lmdb import Lmdb, LmdbReadingAhead, LmdbSorting, LmdbWithTables
from bench.engines.rocks import Rocks, RocksSmall
from bench.engines.sqlite import Sqlite

__all__ = [
    "Engine",
    "Keystore",
    "KeystoreWaiting",
    "KeystoreZstd",
    "Lmdb",
    "LmdbReadingAhead",
    "LmdbSorting",
    "LmdbWithTables",
    "Rocks",
    "RocksSmall",
    "Runs",
    "Sqlite",
]
