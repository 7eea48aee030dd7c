"""A store on a PostgreSQL server, beside a plain table there and beside the embedded store."""

import random
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import keystore
from bench import process
from bench.generated import Pair
from bench.sets import UrlSet
from bench.timing import batched, check, rotated, seconds, timed
from bench.trial import MB, Trial
from tests.sharing.servers import Postgres, sql

SHARED, TABLE, EMBEDDED = "keystore, shared", "Plain table", "keystore, embedded"


class PlainTable:
    """At its best: binary and prepared statements, and one statement for each commit."""

    def __init__(self, url: str) -> None:
        import psycopg

        self.connection = psycopg.connect(url, autocommit=True, prepare_threshold=0)
        self._cursor = self.connection.cursor(binary=True)
        self._cursor.execute("CREATE TABLE plain (key bytea PRIMARY KEY, value bytea NOT NULL)")

    def load(self, pairs: Iterable[Pair]) -> None:
        """In key order, which leaves the index at its smallest."""
        with self._cursor.copy("COPY plain FROM STDIN (FORMAT BINARY)") as copy:
            copy.set_types(["bytea", "bytea"])
            for pair in sorted(pairs):
                copy.write_row(pair)
        self._cursor.execute("VACUUM ANALYZE plain")

    def get(self, key: bytes) -> bytes:
        return self._cursor.execute("SELECT value FROM plain WHERE key = %b", (key,)).fetchone()[0]

    def update(self, pairs: list[Pair]) -> None:
        rows, values = "SELECT * FROM unnest(%b, %b)", list(map(list, zip(*pairs, strict=True)))
        if len(pairs) == 1:
            rows, values = "VALUES (%b, %b)", pairs[0]
        upsert = "ON CONFLICT (key) DO UPDATE SET value = excluded.value"
        self._cursor.execute(f"INSERT INTO plain {rows} {upsert}", values)


def _commit(engine: Any, pairs: list[Pair]) -> None:
    if len(pairs) == 1 and not isinstance(engine, PlainTable):
        engine.put(*pairs[0])
    else:
        engine.update(pairs)


def _megabytes(url: str, engine: str) -> float:
    query = "SELECT sum(pg_total_relation_size(oid)) FROM pg_class WHERE relkind = 'r'"
    pattern = "^plain$" if engine == TABLE else "^keystore_"
    return int(sql(url, f"{query} AND relname ~ %s", pattern)[0][0]) / MB


def _server_seconds(pids: list[int]) -> float:
    return sum(int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) for pid in pids) / 1e9


@contextmanager
def _server_time(trial: Trial, url: str, measure: str, engine: str, calls: int) -> Iterator[None]:
    """The CPU time of the sessions whose application has the engine's name."""
    query = "SELECT pid FROM pg_stat_activity WHERE application_name = %s"
    pids = [pid for (pid,) in sql(url, query, "table" if engine == TABLE else "reader")]
    before = _server_seconds(pids)
    yield
    trial.add(measure, engine, (_server_seconds(pids) - before) / calls * 1e6)


def _gets(
    trial: Trial, measure: str, engine: str, get: Callable[..., Any], pairs: list[Pair]
) -> None:
    keys, values = map(list, zip(*pairs, strict=True))
    elapsed, found = timed(list, map(get, keys))
    check(engine, measure, found, values)
    trial.add(measure, engine, elapsed / len(keys) * 1e6)


def _reads(trial: Trial, url: str, stale: Any, fresh: Any, embedded: Any, table: Any) -> None:
    size, count, r = trial.data.size, trial.settings.operations, random.Random(0)
    expected = sorted(trial.data.pairs(0, size))

    def some(count: int) -> list[Pair]:
        return [trial.data.pair(r.randrange(size)) for _ in range(count)]

    for db in (stale, embedded):  # Both make their page indexes.
        db.get_many([key for key, _ in some(count)])
    for turn in range(3 * trial.settings.repeats):
        for name, db in rotated([(SHARED, stale), (EMBEDDED, embedded)], turn):
            _gets(trial, "Get within `max_staleness`, µs", name, db.get, some(count))
            measure = "Scan within `max_staleness`, ns an entry"
            elapsed, found = timed(list, islice(db.items(), 10 * count))
            check(name, measure, found, expected[: 10 * count])
            trial.add(measure, name, elapsed / len(found) * 1e9)
        for name, db in rotated([(SHARED, fresh), (TABLE, table)], turn):
            pairs = some(count // 20)
            with _server_time(trial, url, "Server's CPU for such a get, µs", name, len(pairs)):
                _gets(trial, "Always-fresh get, µs", name, db.get, pairs)


def _writes(trial: Trial, url: str, shared: Any, reader: Any, table: Any) -> None:
    """Random overwrites, by default a million, in rounds that take turns between the two."""
    size, r, rounds = trial.data.size, random.Random(1), 50
    operations = trial.settings.operations
    engines, newest = [(SHARED, shared), (TABLE, table)], {}
    peak = dict.fromkeys((SHARED, TABLE), 0.0)
    spent = {(name, puts): [0.0, 0] for puts in (100, 1) for name in peak}
    for turn in range(rounds):
        for puts, count in ((100, operations), (1, max(1, operations // 200))):
            pairs = [(trial.data.pair(r.randrange(size))[0], r.randbytes(4)) for _ in range(count)]
            commits = [list(dict(batch).items()) for batch in batched(pairs, puts)]
            newest.update(pairs)
            for name, engine in rotated(engines, turn):
                spent[name, puts][0] += sum(seconds(_commit, engine, it) for it in commits)
                spent[name, puts][1] += len(commits)
                peak[name] = max(peak[name], _megabytes(url, name))
            measure = f"Server's CPU to catch a replica up by {count:,} puts, µs"
            with _server_time(trial, url, measure, SHARED, 1):
                reader.refresh()
    for name, engine in ((SHARED, reader), (TABLE, table)):
        trial.add("On the server under steady writes, peak MB", name, peak[name])
        keys = r.sample(list(newest), min(len(newest), 1000))
        check(name, "writes", list(map(engine.get, keys)), list(map(newest.get, keys)))
    for (name, puts), (elapsed, commits) in spent.items():
        measure = "A commit of one put, ms" if puts == 1 else f"A commit of {puts} puts, ms"
        trial.add(measure, name, elapsed / commits * 1e3)


def sharing(trial: Trial) -> None:
    """Size, reads and writes, beside a plain table and the embedded store."""
    size, folder = trial.data.size, trial.folder
    with Postgres(durable=True) as server, ExitStack() as stack:
        url, enter = server.url, stack.enter_context
        table = PlainTable(f"{url}&application_name=table")
        stack.callback(table.connection.close)
        table.load(trial.data.pairs(0, size))
        shared = enter(keystore.connect(url, replica=folder / "writer"))
        embedded = enter(keystore.open(folder / "embedded"))
        for db in (shared, embedded):
            db.update(trial.data.pairs(0, size))
        for name in (SHARED, TABLE):
            trial.add("On the server after a load, MB", name, _megabytes(url, name))
        stale = enter(keystore.connect(url, replica=folder / "stale", max_staleness=1))
        fresh = enter(keystore.connect(f"{url}&application_name=reader", replica=folder / "fresh"))
        sql(url, "CHECKPOINT")
        _reads(trial, url, stale, fresh, embedded, table)
        _writes(trial, url, shared, fresh, table)


def _load(url: str | None, folder: Path, data: UrlSet) -> float:
    began = time.perf_counter()
    with keystore.connect(url, replica=folder) if url else keystore.open(folder) as db:
        db.update(data.pairs(0, data.size))
    return time.perf_counter() - began


def _first_get(url: str, folder: Path, data: UrlSet) -> float:
    import psycopg  # noqa: F401

    key, value = data.pair(data.size - 1)
    began = time.perf_counter()
    with keystore.connect(url, replica=folder, readonly=True) as db:
        check(SHARED, "a new machine", (db[key], len(db)), (value, data.size))
        return time.perf_counter() - began


def streaming(trial: Trial) -> None:
    """Time and memory of a load in one commit, and of a new machine's first get."""
    with Postgres(durable=True) as server:
        for measure, name, function, url in (
            ("A load in one commit", SHARED, _load, server.url),
            ("A new machine's first get", SHARED, _first_get, server.url),
            ("A load in one commit", EMBEDDED, _load, None),
        ):
            with trial.scratch() as folder:
                elapsed, memory = process.call(function, url, folder, trial.data)
            trial.add(f"{measure}, s", name, elapsed)
            trial.add(f"{measure}, peak MB of memory", name, memory / MB)
        trial.add("On the server, MB", SHARED, _megabytes(server.url, SHARED))
