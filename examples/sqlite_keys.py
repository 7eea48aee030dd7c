"""Compressed keys in another ordered engine: SQLite range-scans them without decoding.

SQLite compares BLOBs byte by byte, and `KeyCodec` preserves that order. So a query encodes its
bounds, the primary key's index does the rest, and only the rows that come back are decoded.
"""

import sqlite3
import unicodedata
from contextlib import closing

from keystore.codec import KeyCodec

Pairs = list[tuple[bytes, int]]


def create(db: sqlite3.Connection, pairs: Pairs) -> None:
    """Fill a table. The codec is stored beside it, since the keys mean nothing without it."""
    codec = KeyCodec.train([key for key, _ in pairs])
    with db:
        db.execute("CREATE TABLE codec (snapshot BLOB)")
        db.execute("CREATE TABLE entries (key BLOB PRIMARY KEY, value) WITHOUT ROWID")
        db.execute("INSERT INTO codec VALUES (?)", [codec.to_bytes()])
        rows = ((codec.encode(key), value) for key, value in pairs)
        db.executemany("INSERT INTO entries VALUES (?, ?)", rows)


def load_codec(db: sqlite3.Connection) -> KeyCodec:
    (snapshot,) = db.execute("SELECT snapshot FROM codec").fetchone()
    return KeyCodec.from_bytes(snapshot)


def between(db: sqlite3.Connection, codec: KeyCodec, start: bytes, stop: bytes) -> Pairs:
    """The entries with start <= key < stop, in order."""
    return select(db, codec, codec.encode(start), codec.encode(stop))


def with_prefix(db: sqlite3.Connection, codec: KeyCodec, prefix: bytes) -> Pairs:
    """The entries whose key starts with a prefix, in order."""
    return select(db, codec, *codec.prefix_bounds(prefix))


def select(db: sqlite3.Connection, codec: KeyCodec, low: bytes, high: bytes | None) -> Pairs:
    if high is None:  # nothing sorts above this prefix's keys
        rows = db.execute("SELECT * FROM entries WHERE key >= ? ORDER BY key", [low])
    else:
        query = "SELECT * FROM entries WHERE key >= ? AND key < ? ORDER BY key"
        rows = db.execute(query, [low, high])
    return [(codec.decode(key), value) for key, value in rows]


def main() -> None:
    names = ((unicodedata.name(chr(point), ""), point) for point in range(0x3000))
    pairs = [(name.encode(), point) for name, point in names if name]

    with closing(sqlite3.connect(":memory:")) as db:
        create(db, pairs)
        codec = load_codec(db)

        found = with_prefix(db, codec, b"BLACK CHESS ") + between(db, codec, b"DIGIT S", b"DIGIT U")
        for name, point in found:
            print(f"U+{point:04X} {name.decode()}")

        raw = sum(len(key) for key, _ in pairs)
        (encoded,) = db.execute("SELECT sum(length(key)) FROM entries").fetchone()
        print(f"\n{len(pairs):,} keys of {raw:,} bytes are stored in {encoded:,} bytes,")
        print(f"with a codec of {len(codec.to_bytes()):,} bytes.")


if __name__ == "__main__":
    main()
