"""The stores that are compared, each used as its own experts would."""

from bench.engines.base import Engine, Runs
from bench.engines.ours import Keystore, KeystoreAuto, KeystoreWaiting, KeystoreZstd
from bench.engines.plain_lmdb import Lmdb, LmdbReadingAhead, LmdbSorting, LmdbWithTables
from bench.engines.rocks import Rocks, RocksDictionary, RocksSmall
from bench.engines.sqlite import Sqlite

__all__ = [
    "Engine",
    "Keystore",
    "KeystoreAuto",
    "KeystoreWaiting",
    "KeystoreZstd",
    "Lmdb",
    "LmdbReadingAhead",
    "LmdbSorting",
    "LmdbWithTables",
    "Rocks",
    "RocksDictionary",
    "RocksSmall",
    "Runs",
    "Sqlite",
]
