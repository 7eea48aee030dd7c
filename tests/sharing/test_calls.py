"""A shared store while all goes well."""

import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import keystore
from keystore._sharing import server as tables
from keystore._storage import system
from keystore._upkeep import schedule
from tests.format_reader.store import read_records
from tests.sharing.conftest import require
from tests.sharing.servers import Bouncer, sql, url_of
from tests.store.processes import Child, contents, entries, in_child, in_thread, wait_until


def table_named(url, kind):
    ((name,),) = sql(url, "SELECT tablename FROM pg_tables WHERE tablename ~ %s", f"^keys.*{kind}")
    return name


def add_one(db, times=1):
    for _ in range(times):
        with db.transaction(write=True) as txn:
            txn["n"] = txn.get("n", 0) + 1


def test_a_read_sees_every_commit_that_returned_on_another_machine(url, connect):
    a, b = connect(url, keys="str", values="int"), connect(url, "b")
    assert isinstance(a, keystore.Store) and b.options == a.options
    for number in range(20):
        a["n"] = number
        assert (b["n"], list(b.items()), len(b)) == (number, [("n", number)], 1)
        a, b = b, a


def test_a_stale_read_lasts_until_a_refresh_a_write_or_its_time(url, connect):
    connect(url)[b"k"] = b"0"
    lazy, brief = connect(url, "b", max_staleness=3600), connect(url, "c", max_staleness=0.2)

    def write_elsewhere(value):
        in_child(lambda: connect(url).put(b"k", value))

    write_elsewhere(b"1")
    assert lazy[b"k"] == b"0"
    lazy.refresh()
    assert lazy[b"k"] == b"1"
    write_elsewhere(b"2")
    with lazy.transaction(write=True) as txn:
        assert txn[b"k"] == b"2"
    time.sleep(0.2)
    assert brief[b"k"] == b"2"


def test_a_process_sees_its_own_writes_through_any_replica(url, connect):
    a, b = (connect(url, machine, max_staleness=3600) for machine in "ab")
    a[b"k"] = b"1"
    assert (a[b"k"], b[b"k"]) == (b"1", b"1")


def test_a_snapshot_stays_while_its_replica_moves_on_and_is_replaced(url, connect):
    a, b, data = connect(url), connect(url, "b"), entries(3000)
    a.update(data)
    with b.transaction() as snapshot:
        a.clear()
        assert len(b) == 0
        assert b.compact() is system.CAN_REPLACE_OPEN_FILES
        assert dict(snapshot.items()) == data


def test_writes_are_serialisable_over_threads_processes_and_machines(url, connect):
    db = connect(url, keys="str", values="int")

    def machine(name):
        mine = db if name == "inherited" else connect(url, name)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(add_one, [mine] * 3, [20] * 3))

    children = [Child(machine, name) for name in ("inherited", "a", "b", "c")]
    add_one(db, 60)
    for child in children:
        with child:
            next(child)
    assert db["n"] == 300
    db.verify()


def test_a_writer_times_out_and_readers_never_wait(url, connect):
    a, b = connect(url), connect(url, "b")
    a[b"k"] = b"old"

    def elsewhere(db):
        for timeout in (0, 0.1):
            with pytest.raises(TimeoutError, match="kept the turn"):
                db.transaction(write=True, timeout=timeout)
        return db[b"k"]

    with a.transaction(write=True) as txn:
        txn[b"k"] = b"new"
        assert in_thread(elsewhere, a).result(30) == in_child(elsewhere, b) == b"old"
        for db in (a, b):
            with pytest.raises(keystore.Error, match="already has a write transaction"):
                db[b"other"] = b""
    assert b[b"k"] == b"new"


def test_a_transaction_that_is_dropped_closed_or_left_by_its_thread_frees_the_turn(url, connect):
    a, b = connect(url), connect(url, "b")

    def is_free():
        return in_child(lambda: b.transaction(write=True, timeout=10).rollback()) is None

    a.transaction(write=True)[b"k"] = b""
    assert is_free()
    left = in_thread(a.transaction, True).result(30)
    assert is_free()
    txn = a.transaction(write=True)
    txn[b"k"] = b""
    a.close()
    assert is_free() and len(b) == 0
    for use in (left.commit, txn.commit, a.refresh, a.sync, lambda: a[b"k"], lambda: len(a)):
        with pytest.raises(keystore.Error, match=r"closed|rolled back"):
            use()


def test_a_forked_child_leaves_its_parents_transaction_alone(url, connect):
    db = connect(url)

    def child(txn):
        with pytest.raises(keystore.Error, match="fork"):
            txn.commit()
        assert len(db) == 0
        db.close()

    with db.transaction(write=True) as txn:
        txn[b"k"] = b"v"
        in_child(child, txn)
        with pytest.raises(AssertionError, match="kept the turn"):
            in_child(lambda: db.transaction(write=True, timeout=0))
    assert db[b"k"] == b"v"


def test_a_store_and_a_table_can_be_pickled_to_workers(url, connect):
    db = connect(url, keys="str", values="int")
    table = db.table("counts", keys="str", values="int")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        list(pool.map(add_one, [db, table, table]))
    assert (db["n"], table["n"], pickle.loads(pickle.dumps(db)).tables()) == (1, 2, ["counts"])


def test_follow_up_commits_keep_the_turn(url, connect, small_limits, monkeypatch):
    a, b, step = connect(url), connect(url, "b"), schedule.catch_up
    a.update(entries(400))
    numbers = []

    def rival():
        while True:
            b.table("rival")[b"k"] = os.urandom(4)

    def catch_up(changed):
        storage = changed[0].storage
        for _ in range(5):
            numbers.append(sql(url, "SELECT number FROM keystore_stores")[0][0])
            changed[0].save()
            storage.commit_and_continue()
        step(changed)

    with Child(rival):
        wait_until(a.tables)
        monkeypatch.setattr(schedule, "keep_up", lambda table: True)
        monkeypatch.setattr(schedule, "catch_up", catch_up)
        a.update(entries(50, seed=1))
    assert numbers == list(range(numbers[0], numbers[0] + 5))
    a.verify()


def test_entries_expire_on_every_machine(url, connect):
    a, b = connect(url, ttl=3600), connect(url, "b")
    a.put(b"brief", b"", ttl=0.01)
    a[b"lasting"] = b""
    time.sleep(0.05)
    assert list(b) == [b"lasting"]
    b.purge()
    a.verify()
    assert a.time_left(b"lasting") > 3000


def test_a_large_commit_goes_in_parts_and_comes_back_whole(url, connect, monkeypatch, tmp_path):
    monkeypatch.setattr(tables, "PART_RECORDS", 7)
    monkeypatch.setattr(tables, "_WINDOW", 1000)
    a, b = connect(url), connect(url, "b")
    data = entries(20_000) | entries(300, seed=1, size=9000)
    a.update(data)
    assert dict(b.items()) == dict(connect(url, "c").items()) == data
    b.backup(tmp_path / "backup")
    assert contents(tmp_path / "backup") == data
    on_server = dict(sql(url, f"SELECT key, value FROM {table_named(url, 'records')}"))
    for machine in "abc":
        shutil.copytree(tmp_path / machine, tmp_path / f"copy of {machine}")
        records = read_records(tmp_path / f"copy of {machine}")
        assert records.pop(b"\0follows") and records == on_server
    with keystore.open(tmp_path / "backup") as ordinary:
        ordinary[b"k"] = b""


def test_the_server_is_vacuumed_and_its_history_pruned(url, connect, monkeypatch):
    monkeypatch.setattr(tables, "MIN_GARBAGE", 100_000)
    monkeypatch.setattr(tables, "MIN_HISTORY", 5000)
    db = connect(url)
    for _ in range(600):
        db[b"k"] = os.urandom(8000)
    assert sql(url, f"SELECT count(*) FROM {table_named(url, 'history')}")[0][0] < 100
    size = sql(url, "SELECT pg_total_relation_size(%s)", table_named(url, "records"))[0][0]
    assert size < 600 * 8000 / 2


NAMES = ["", "default", "Ünï 'quoted\"; DROP --\\", "nul\0", "\ud800", os.urandom(9000).hex()]


def test_stores_of_any_name_share_a_database_and_can_be_listed_and_dropped(url, tmp_path):
    assert keystore.list_stores(url) == []
    for number, name in enumerate(NAMES):
        with keystore.connect(url, name=name, values="int") as db:
            db[b"number"] = number
            assert db.path.startswith(str(tmp_path.resolve() / "cache"))
    assert keystore.list_stores(url) == sorted(NAMES)
    with keystore.connect(url, name=NAMES[2]) as db:
        keystore.drop_store(url, name=NAMES[2])
        for use in (db.refresh, lambda: db.put(b"k", 1)):
            with pytest.raises(keystore.StoreNotFoundError, match="dropped"):
                use()
    with pytest.raises(keystore.StoreNotFoundError):
        keystore.drop_store(url, name=NAMES[2])
    for number, name in enumerate(NAMES):
        with keystore.connect(url, name=name) as db:
            assert db.get(b"number") == (None if number == 2 else number)


def test_clients_that_start_together_make_one_store(url, connect):
    children = [Child(lambda n: connect(url, "ab"[n % 2]).put(b"%d" % n, b""), n) for n in range(6)]
    for child in children:
        with child:
            next(child)
    assert len(connect(url)) == 6


def test_a_role_that_may_only_select_can_read(server, database, url, connect):
    connect(url)[b"k"] = b"1"
    sql(url, "CREATE ROLE reader LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO reader")
    limited = url_of(server.port, database=database, user="reader")
    db = connect(limited, "b", readonly=True)
    connect(url)[b"k"] = b"2"
    assert db[b"k"] == b"2"
    with pytest.raises(keystore.Error, match="read-only"):
        db[b"k"] = b"3"
    with pytest.raises(keystore.Error, match="cannot write"):
        connect(limited, "b")[b"k"] = b"3"
    with pytest.raises(keystore.StoreNotFoundError):
        connect(limited, "c", name="missing", readonly=True)
    with pytest.raises(keystore.Error, match="could not be created"):
        connect(limited, "c", name="missing")
    assert db[b"k"] == b"2"


def test_a_replica_and_an_ordinary_store_are_never_taken_for_each_other(url, connect, tmp_path):
    connect(url)[b"k"] = b"shared"
    with pytest.raises(keystore.Error, match="is a replica"):
        keystore.open(tmp_path / "a")
    assert contents(tmp_path / "a") == {b"k": b"shared"}
    with keystore.open(tmp_path / "own") as own:
        own[b"k"] = b"own"
    connect(url, "b", name="other")
    for name in ("other", "new"):
        with pytest.raises(keystore.Error, match="no replica"):
            connect(url, "own", name=name)
        with pytest.raises(keystore.Error, match="replica of another store"):
            connect(url, "a", name=name)
    assert contents(tmp_path / "own") == {b"k": b"own"}
    assert keystore.list_stores(url) == ["default", "other"]


def test_tables_of_a_later_version_are_refused(url, connect):
    connect(url)
    sql(url, "UPDATE keystore_stores SET version = 2")
    with pytest.raises(keystore.Error, match=r"version 2.*upgrade"):
        connect(url)


def test_a_password_shows_nowhere(server, database, url, connect, tmp_path, caplog):
    sql(url, "CREATE ROLE guarded LOGIN SUPERUSER PASSWORD 'open-sesame'")
    base = url_of(server.port, database=database, user="guarded")
    db = connect(base.replace("guarded", "guarded:open-sesame"))
    db[b"k"] = b"v"
    shown = [repr(it) for it in (db, db.table("t"), db.range(), db.keys(), db.transaction())]
    for wrong in (
        base.replace("guarded", "guarded:sesame"),
        base.replace("guarded", "guarded:open@sesame"),
        base.replace("guarded", "guarded:open/sesame"),
        base.replace("guarded", "guarded:%sesame"),
        base.replace("guarded", "guarded:open-sesame").replace(database, "missing"),
        base + "&password=sesame&unknown=1",
        base.replace("postgresql://guarded", "mysql://guarded:sesame"),
    ):
        with pytest.raises(keystore.Error) as caught:
            connect(wrong, "b")
        shown += [str(caught.value), repr(caught.value.__context__)]
    assert "sesame" not in "".join(shown) + caplog.text
    for path in tmp_path.rglob("*"):
        assert "sesame" not in path.name and (path.is_dir() or b"sesame" not in path.read_bytes())


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"name": b"x"}, TypeError),
        ({"max_staleness": "1"}, TypeError),
        ({"max_staleness": -1}, ValueError),
        ({"max_staleness": float("nan")}, ValueError),
        ({"turn_timeout": 0}, ValueError),
        ({"keys": "nonsense"}, keystore.Error),
    ],
)
def test_a_bad_option_is_refused_before_anything_is_made(url, options, error):
    with pytest.raises(error):
        keystore.connect(url, **options)
    assert keystore.list_stores(url) == []


def test_it_works_through_pgbouncer_in_transaction_mode(server, database, connect):
    require("pgbouncer")
    with Bouncer(server) as bouncer:
        url = url_of(bouncer.port, database=database)
        db = connect(url, keys="str", values="int")
        children = [Child(lambda it: add_one(connect(url, it), 25), it) for it in "bcdefg"]
        for child in children:
            with child:
                next(child)
        db.table("large").update(data := entries(2000, size=3000))
        db.compact()
        new = connect(url, "new")
        assert [new["n"] for _ in range(10)] == [150] * 10
        assert (new["n"], dict(new.table("large").items())) == (150, data)


def test_the_embedded_store_imports_none_of_it_and_a_missing_driver_is_named(tmp_path):
    program = f"""if True:
        import sys, keystore
        with keystore.open({str(tmp_path / "db")!r}) as db:
            db[b"k"] = b"v"
            db.refresh()
        assert not [name for name in sys.modules if "_sharing" in name or "psycopg" in name]
        sys.modules["psycopg"] = None
        keystore.connect("not reached")"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert 'needs psycopg 3: install keystore with its extra "[postgres]"' in done.stderr
