"""Each fault of docs/sharing.md, on real servers."""

import os
import random
import shutil
import signal
import time
from contextlib import suppress
from functools import partial

import lmdb
import pytest

import keystore
from keystore._sharing import replica
from keystore._sharing import server as tables
from keystore._storage import system
from tests.sharing.servers import Postgres, Proxy, sql, url_of
from tests.sharing.test_calls import add_one, table_named
from tests.store.processes import Child, at_call, contents, entries, in_child, in_thread, wait_until

COUNTER = {"keys": "str", "values": "int"}


def file_of(db):
    return os.stat(os.path.join(db.path, "data.mdb")).st_ino


# The reply to a commit is lost


@pytest.mark.parametrize("fault", ["reply", "request", "silence"])
def test_a_commit_whose_connection_breaks_is_made_exactly_once(url, proxy, connect, fault):
    db = connect(proxy.url, turn_timeout=0.5, **COUNTER)
    proxy.faults = [fault]
    add_one(db)
    assert not proxy.faults
    assert db["n"] == connect(url, "b")["n"] == 1


@pytest.mark.parametrize("staleness", [0, 60])
@pytest.mark.parametrize(("fault", "made"), [("reply", 1), ("request", 0)])
def test_if_the_server_then_stays_away_the_outcome_is_unknown(
    proxy, connect, fault, made, staleness
):
    db = connect(proxy.url, server_timeout=0.5, max_staleness=staleness, **COUNTER)
    proxy.faults, proxy.after_fault = [fault], "down"
    with pytest.raises(keystore.UnknownOutcomeError):
        add_one(db)
    proxy.state = "up"
    assert db.get("n", 0) == made
    add_one(db)
    assert db["n"] == made + 1


@pytest.mark.parametrize("fault", ["reply", "request"])
def test_the_outcome_is_found_though_others_have_committed_since(url, proxy, connect, fault):
    db = connect(proxy.url, server_timeout=30, **COUNTER)
    proxy.faults, proxy.after_fault = [fault], "down"

    def write():
        with suppress(TimeoutError):
            db["mine"] = 1
            return True

    with Child(write) as writer:
        wait_until(lambda: proxy.state == "down")
        add_one(connect(url, "b"), 3)
        proxy.state = "up"
        assert bool(next(writer)) == ("mine" in db) == (fault == "reply")


# A client is killed, or hangs


def test_a_client_that_is_killed_at_any_point_leaves_a_whole_commit_or_none(url, connect):
    db, other = connect(url, **COUNTER), connect(url, "b")

    def write(point):
        with at_call(point, lambda: os._exit(0)) as passed, db.transaction(write=True) as txn:
            txn["x"] = txn["y"] = point
        return passed[0]

    add_one(other)
    points, outcomes = in_child(write, -1), set()
    for point in range(1, points, points // 40):
        other["n"] = point  # so that the child must first catch up
        with suppress(EOFError):
            in_child(write, point)
        with other.transaction(write=True, timeout=10) as txn:
            assert txn["x"] == txn["y"] == db["x"] == db["y"]
            outcomes.add(txn["x"] == point)
    assert outcomes == {True, False}
    db.verify()


def test_a_client_that_is_killed_in_a_fetch_leaves_nothing_in_the_way(url, connect, tmp_path):
    connect(url).update(data := entries(5000))

    def fetch(point):
        with at_call(point, lambda: os._exit(0)) as passed:
            keystore.connect(url, replica=tmp_path / "b")
        return passed[0]

    points = in_child(fetch, -1)
    for point in range(points // 12, points, points // 12):
        shutil.rmtree(tmp_path / "b")
        with suppress(EOFError):
            in_child(fetch, point)
        with connect(url, "b") as db:
            assert dict(db.items()) == data


@pytest.mark.parametrize("error", [KeyboardInterrupt, MemoryError])
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_an_interrupt_at_any_point_frees_the_turn(url, connect, error):
    db, other = connect(url, max_staleness=3600, **COUNTER), connect(url, "b")

    def fail():
        raise error

    with at_call(-1, fail) as passed:
        db["x"] = -1
    for point in range(1, passed[0], 3):
        try:
            with at_call(point, fail):
                db["x"] = point
        except error:
            assert error is KeyboardInterrupt or other["x"] != point
        else:
            assert other["x"] == point
        assert db["x"] == other["x"]
        other.transaction(write=True, timeout=10).rollback()


@pytest.mark.parametrize("machine", ["a", "b"])
def test_others_go_on_after_a_hung_writer_and_its_late_commit_is_refused(url, connect, machine):
    other = connect(url, machine, **COUNTER)

    def hang():
        txn = connect(url, turn_timeout=0.5).transaction(write=True)
        txn["n"] = 100
        yield
        with pytest.raises(TimeoutError, match="lost its turn"):
            txn.commit()

    with Child(hang) as writer:
        next(writer)
        os.kill(writer.pid, signal.SIGSTOP)
        with other.transaction(write=True, timeout=10) as txn:
            txn["n"] = 1
        os.kill(writer.pid, signal.SIGCONT)
        next(writer)
    assert other["n"] == 1


def test_a_hung_thread_does_not_hold_up_the_others_of_its_process(url, connect):
    db = connect(url, turn_timeout=0.3, **COUNTER)
    txn = db.transaction(write=True)
    txn["n"] = 100
    in_thread(add_one, db).result(30)
    with pytest.raises(TimeoutError, match="lost its turn"):
        txn.commit()
    assert db["n"] == 1


def test_a_writer_that_is_stopped_at_any_point_holds_up_nobody_for_long(url, connect):
    quick = {"turn_timeout": 0.3, "server_timeout": 0.5}
    db, elsewhere = connect(url, **quick, **COUNTER), connect(url, "b")

    def write(point):
        with at_call(point, lambda: os.kill(os.getpid(), signal.SIGSTOP)) as passed:
            try:
                add_one(db)
            except (TimeoutError, keystore.UnavailableError):
                return 0, passed[0]
        return 1, passed[0]

    add_one(elsewhere)
    total, points = in_child(write, -1)
    total += 1
    patient = connect(url, server_timeout=2)
    for point in range(points // 12, points * 11 // 12, points // 12):
        add_one(elsewhere)
        with Child(write, point) as writer:
            os.waitpid(writer.pid, os.WUNTRACED)
            add_one(patient)
            os.kill(writer.pid, signal.SIGCONT)
            total += 2 + next(writer)[0]
        assert patient["n"] == elsewhere["n"] == total


def test_a_writer_that_is_at_work_or_has_no_rival_outlasts_the_turn_timeout(url, connect):
    db = connect(url, turn_timeout=1, **COUNTER)

    def slowly():
        for number in range(30):
            time.sleep(0.05)
            yield f"k{number}", number

    def rival():
        yield
        add_one(connect(url, "b"))

    with Child(rival) as other:
        next(other)
        with db.transaction(write=True) as txn:
            other.resume()
            txn.update(slowly())
            for key, value in slowly():
                txn[key] = -value
        next(other)
    with db.transaction(write=True) as txn:
        txn["n"] += 1
        time.sleep(1.3)
    assert (len(db), db["n"], db["k29"]) == (31, 2, -29)


# The server restarts or is unreachable


def test_calls_fail_while_the_server_is_down_and_later_ones_reconnect(own_server, connect):
    fresh, lazy = connect(own_server.url, **COUNTER), connect(own_server.url, max_staleness=3600)
    add_one(lazy)
    txn = fresh.transaction(write=True)
    txn["n"] = 100
    own_server.stop()
    for call in (txn.commit, lambda: fresh["n"], lambda: add_one(lazy), lazy.refresh):
        with pytest.raises(keystore.UnavailableError):
            call()
    assert lazy["n"] == 1
    own_server.start()
    add_one(fresh)
    own_server.stop(signal.SIGINT)
    own_server.start()
    add_one(fresh)
    assert lazy["n"] == 3


def test_calls_fail_in_time_if_the_server_is_silent(proxy, connect):
    db = connect(proxy.url, server_timeout=0.5, **COUNTER)
    add_one(db)
    proxy.state = "mute"
    calls = [in_thread(db.get, "n") for _ in range(30)] + [in_thread(add_one, db)]
    # One after another, they would take over a minute.
    assert {type(call.exception(20)) for call in calls} == {keystore.UnavailableError}
    proxy.state = "up"
    assert db["n"] == 1


# The server has lost commits


@pytest.mark.parametrize("later", [0, 3, 8, 200])
def test_lost_commits_are_an_error_and_the_replica_is_kept(
    server, database, proxy, connect, tmp_path, monkeypatch, later
):
    """The restored server has had fewer new commits than it lost, as many, or more."""
    monkeypatch.setattr(tables, "MIN_HISTORY", 3000)
    db = connect(proxy.url, **COUNTER)
    add_one(db, 2)
    restored = f"{database}_restored"
    db.close()
    wait_until(
        lambda: not sql(server.url, "SELECT FROM pg_stat_activity WHERE datname = %s", database)
    )
    sql(server.url, f"CREATE DATABASE {restored} TEMPLATE {database}")
    db = connect(proxy.url)
    add_one(db, 3)
    sql(server.url, f"DROP DATABASE {database} WITH (FORCE)")
    sql(server.url, f"ALTER DATABASE {restored} RENAME TO {database}")
    other = connect(proxy.url, "b")
    for number in range(later):
        other["other"] = number
        if (
            number == 10
        ):  # Once it has been seen, the loss is remembered after the history has gone.
            with pytest.raises(keystore.LostCommitsError):
                db.refresh()
    for call in (lambda: db["n"], lambda: add_one(db), lambda: connect(proxy.url)):
        with pytest.raises(keystore.LostCommitsError, match=r"keystore backup .* delete"):
            call()
    db.backup(tmp_path / "saved")
    assert contents(tmp_path / "saved") == contents(tmp_path / "a") == {"n": 5}
    db.close()
    shutil.rmtree(tmp_path / "a")
    assert connect(proxy.url)["n"] == other["n"] == 2


def test_a_server_that_has_lost_the_whole_store_gets_no_empty_one(url, connect, tmp_path):
    db = connect(url, **COUNTER)
    add_one(db)
    sql(url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
    for call in (db.refresh, lambda: add_one(db), lambda: connect(url)):
        with pytest.raises(keystore.LostCommitsError):
            call()
    assert (keystore.list_stores(url), contents(tmp_path / "a")) == ([], {"n": 1})


def test_a_lagging_standby_is_not_read_and_once_promoted_is_an_error(own_server, connect):
    with Proxy(own_server.port) as proxy:
        db = connect(url_of(proxy.port), **COUNTER)
        add_one(db)
        with Postgres(own_server, standby=True) as standby:
            standby.stop()
            add_one(db)
            own_server.stop()
            standby.start()
            proxy.target = standby.port
            with pytest.raises(keystore.UnavailableError, match="standby"):
                db["n"]
            standby.promote()
            with pytest.raises(keystore.LostCommitsError):
                db["n"]
            assert connect(standby.url, "b")["n"] == 1


def test_a_commit_that_no_synchronous_standby_has_is_not_acknowledged(own_server, connect):
    own_server.set("synchronous_commit", "off")
    db = connect(own_server.url, server_timeout=0.5, turn_timeout=0.5, **COUNTER)
    own_server.set("synchronous_standby_names", "absent")
    own_server.stop(signal.SIGINT)
    own_server.start()

    def stop_the_wait():
        query = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'"
        wait_until(lambda: sql(own_server.url, query))

    with Child(stop_the_wait), pytest.raises(keystore.UnknownOutcomeError):
        add_one(db)


# A replica was away too long, or is damaged


def remove_unless_open(remove, path):
    if os.path.exists(path) and os.path.basename(path) == "lock.mdb":
        raise PermissionError
    remove(path)


@pytest.mark.parametrize("is_replaced", sorted({False, system.CAN_REPLACE_OPEN_FILES}))
def test_a_replica_that_is_behind_the_history_is_fetched_anew(
    url, connect, monkeypatch, is_replaced
):
    monkeypatch.setattr(tables, "MIN_HISTORY", 2000)
    a, b, twin = connect(url), connect(url, "b"), connect(url, "b")
    a.update(data := entries(2000))
    snapshot, before = b.transaction(), file_of(b)
    if not is_replaced:  # as on Windows
        monkeypatch.setattr(system, "CAN_REPLACE_OPEN_FILES", False)
        monkeypatch.setattr(os, "remove", partial(remove_unless_open, os.remove))
    for key in list(data)[:100]:
        del a[key]
    assert len(b) == len(twin) == 1900 and (file_of(b) != before) == is_replaced
    twin[b"k"] = b"v"
    assert (b[b"k"], dict(snapshot.items())) == (b"v", data)


def test_where_open_files_cannot_be_replaced_a_fetch_first_closes_its_own(
    url, connect, monkeypatch
):
    monkeypatch.setattr(system, "CAN_REPLACE_OPEN_FILES", False)
    db, install, were_open = connect(url), replica.Replica.install, []
    db.update(data := entries(20_000))

    def watched(self, draft):
        were_open.append(len(db._handle.link._locals))
        install(self, draft)

    monkeypatch.setattr(replica.Replica, "install", watched)
    db._handle.link.fetch_anew()
    flip_bits(db.path)
    db.verify()
    assert (were_open, dict(db.items())) == ([0, 0], data)
    assert db.compact()


def test_a_fetch_into_an_open_file_ends_though_others_keep_committing(url, connect, monkeypatch):
    db, twin, install = connect(url, **COUNTER), connect(url), replica.Replica.install
    monkeypatch.setattr(system, "CAN_REPLACE_OPEN_FILES", False)
    monkeypatch.setattr(os, "remove", partial(remove_unless_open, os.remove))

    def overtaken(self, draft):
        assert twin.increment("n") == 1
        install(self, draft)

    monkeypatch.setattr(replica.Replica, "install", overtaken)
    assert (db.compact(), db["n"]) == (False, 1)


def test_damage_that_a_commit_meets_is_gone_in_the_next_transaction(url, connect):
    db = connect(url)
    db.update(data := entries(20_000))
    flip_bits(db.path)

    def overwrite():
        with db.transaction(write=True) as txn:
            for key in data:
                txn[key] = b""

    with pytest.raises(keystore.CorruptionError):
        overwrite()
    overwrite()
    assert dict(db.items()) == dict.fromkeys(data, b"")


def test_a_commit_that_would_replace_a_damaged_record_is_refused(url, connect):
    db = connect(url)
    db.update(data := entries(20_000))
    flip_bits(db.path)
    txn = db.transaction(write=True)
    txn.range().delete()  # which in a local store drops the damaged blocks
    with pytest.raises(keystore.CorruptionError, match="differs from the store"):
        txn.commit()
    assert dict(connect(url, "b").items()) == dict(db.items()) == data


def flip_bits(path):
    """In every page of entries. LMDB's own pages stay, as damage to them may kill a writer."""
    with keystore.open(path, readonly=True) as db, db._handle.begin() as storage:
        pages = [page for _, page in storage.between(b"\x10", b"\x11") if len(page) > 1000]
    assert len(pages) > 10
    with open(os.path.join(path, "data.mdb"), "r+b") as file:
        content, r = file.read(), random.Random(0)
        for page in pages:
            file.seek(at := content.index(page) + r.randrange(len(page)))
            file.write(bytes([content[at] ^ 16]))


def leave_an_empty_file(path):
    """As when the folder is deleted just as LMDB opens it."""
    shutil.rmtree(path)
    lmdb.open(str(path)).close()


HARMS = {
    "made empty": leave_an_empty_file,
    "flipped": flip_bits,
    "deleted": shutil.rmtree,
    "truncated": lambda path: os.truncate(path / "data.mdb", 20_000),
    "unmarked": lambda path: os.remove(path / "replica"),
    "emptied": lambda path: os.truncate(path / "data.mdb", 0),
    "all garbage": lambda path: [it.write_bytes(os.urandom(9000)) for it in path.iterdir()],
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_replica_that_was_harmed_while_closed_is_fetched_anew(url, connect, tmp_path, harm):
    with connect(url) as db:
        db.update(data := entries(20_000))
    HARMS[harm](tmp_path / "a")
    with connect(url).transaction() as txn:
        assert dict(txn.items()) == data


def test_after_a_crash_of_the_system_a_replica_of_any_size_is_checked(
    url, connect, tmp_path, monkeypatch
):
    monkeypatch.setattr(replica, "CHECKED_ON_CONNECT", 0)
    with connect(url) as db:
        db.update(data := entries(20_000))
    before = file_of(db)
    monkeypatch.setattr(replica, "this_boot", lambda: "the second")
    connect(url).close()
    assert file_of(db) == before
    flip_bits(db.path)
    monkeypatch.setattr(replica, "this_boot", lambda: "the third")
    with connect(url).transaction() as txn:
        assert dict(txn.items()) == data


CALLS = {
    "get": lambda db, data: all(db[key] == data[key] for key in list(data)[::200]),
    "get_many": lambda db, data: db.get_many(iter(data)) == list(data.values()),
    "items": lambda db, data: dict(db.items()) == data,
    "verify": lambda db, data: db.verify() is None,
    "pop": lambda db, data: db.pop(min(data)) == data.pop(min(data)),
    "range": lambda db, data: (
        db.range(prefix=b"user/").delete()
        == len([data.pop(key) for key in list(data) if key.startswith(b"user/")])
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("harm", ["flipped", "deleted"])
def test_harm_to_an_open_replica_is_mended_and_never_spreads(url, connect, tmp_path, harm, call):
    db = connect(url)
    db.update(data := entries(20_000))
    HARMS[harm](tmp_path / "a")
    assert CALLS[call](db, data)
    assert dict(connect(url, "b").items()) == dict(db.items()) == data


def test_damage_that_a_transaction_meets_is_gone_in_the_next(url, connect):
    db = connect(url, max_staleness=3600)
    db.update(data := entries(20_000))
    flip_bits(db.path)
    with pytest.raises(keystore.CorruptionError), db.transaction() as txn:
        dict(txn.items())
    with db.transaction() as txn:
        assert dict(txn.items()) == data


def test_a_row_that_the_server_has_lost_is_damage_and_no_missing_key(url, connect, tmp_path):
    connect(url).update(data := entries(20_000))
    records = table_named(url, "records")
    tenth = f"SELECT key FROM {records} ORDER BY key OFFSET 9 LIMIT 1"
    sql(url, f"DELETE FROM {records} WHERE key = ({tenth})")
    with pytest.raises(keystore.CorruptionError, match="fail their checksum"):
        connect(url, "b")
    assert contents(tmp_path / "a") == data
