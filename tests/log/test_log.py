"""What is written to a log, who reads how much of it, and how long it gets."""

import os
import random
import shutil
import threading
from contextlib import contextmanager

import pytest

import keystore
from keystore._storage import system
from keystore._tables import layout
from keystore._upkeep import schedule, sweep
from tests.blocks.rows import rows_of
from tests.keysets import noise
from tests.store.processes import (
    PATIENCE,
    Child,
    at_call,
    contents,
    in_child,
    in_thread,
    isolated,
    resource,
)
from tests.store.states import commit_number, log_of, logs, states_of
from tests.store.writing import pairs, record_count, state, write

from . import oracle

KEYS = noise(40_000)
LOADED, LATER = KEYS[:20_000], KEYS[20_000:]


@pytest.fixture
def db(open_store):
    db = open_store()
    db.update(pairs(LOADED))
    return db


def log_records(txn):
    """Oldest first."""
    prefix = layout.log_prefix(state(txn).view.new.epoch.run.number)
    return list(txn._state.storage.between(prefix, prefix + b"\xff" * 9))[::-1]


@contextmanager
def unreadable(db, count):
    """Damage the first records of the log in the file, so that to read them is to fail."""
    with db.transaction() as txn:
        doomed = [record for _, record in log_records(txn)[:count]]
    with open(os.path.join(db.path, "data.mdb"), "r+b", buffering=0) as file:
        data = file.read()
        for record in doomed:
            assert data.count(record) == 1
            system.write_at(file.fileno(), bytes(4), data.index(record))
        yield
        for record in doomed:
            system.write_at(file.fileno(), record[:4], data.index(record))


def test_the_stored_log_replays_to_what_its_writer_has_in_memory(db):
    rng, numbers = random.Random(0), set()
    for turn in range(150):
        with db.transaction(write=True) as txn:
            for key in rng.sample(KEYS[19_500:20_500], 12):
                if rng.random() < 0.3:
                    txn.pop(key, None)
                else:
                    txn[key] = bytes(rng.choice([4, 500]))
            if turn % 20 == 0:
                txn.range(prefix=key[:1]).delete()
        with db.transaction() as txn:
            (log,), cursor = logs(txn), txn._state.storage.cursor
            stream = b"".join(record[4:] for _, record in log_records(txn))
            operations = oracle.parse(stream[log.start.offset % oracle.BODY :])
            assert (len(oracle.encode(operations)), len(operations)) == (log.size, log.operations)
            waiting = rows_of(state(txn).view.new.log.between(cursor, b"", None))
            assert waiting == oracle.Overlay().apply(operations).between(b"", None)
            numbers |= {number for number, _, _ in operations}
    assert numbers == set(range(8))


def test_a_log_in_which_nothing_waits_any_more_leaves_no_record(db):
    at_first = record_count(db)
    write(db, LATER[:400])
    assert record_count(db) > at_first + 1
    with db.transaction(write=True) as txn:
        for key in LATER[:400]:
            del txn[key]
    assert (record_count(db), states_of(db)) == (at_first, {"reset log", "full pages"})


def test_len_and_stats_read_no_log(db):
    def look():
        with keystore.open(path) as fresh:
            assert len(fresh) == fresh.stats().entries == 20_400
            with pytest.raises(keystore.CorruptionError, match="the log"):
                fresh.get(LATER[0])

    write(db, LATER[:400])
    path = db.path + " copy"
    with unreadable(db, 1):
        shutil.copytree(db.path, path)
    look()


def follow(path, expected):
    """In another process, yield how many of the first later keys are there, each time anew."""
    with keystore.open(path, readonly=True) as db:
        while True:
            count = len(db) - len(LOADED)
            assert db.get_many(LATER[: count + 1]) == [*expected[:count], None]
            assert list(db) == sorted(KEYS[: len(db)])
            assert db.index(LATER[count - 1]) == sum(k < LATER[count - 1] for k in KEYS[: len(db)])
            yield count


def test_another_process_reads_only_what_is_new_and_survives_missing_a_whole_sweep(db):
    write(db, LATER[:450])
    with Child(follow, db.path, [value for _, value in pairs(LATER)]) as follower:
        assert next(follower) == 450
        with unreadable(db, 2):
            write(db, LATER[450:500], 10)
            assert next(follower) == 500
            with pytest.raises(keystore.CorruptionError, match="the log"):
                db.verify()
        seen = log_of(db).end
        write(db, LATER[500:3000])
        assert log_of(db).start.offset > seen.offset
        assert next(follower) == 3000


def test_a_reader_first_reads_its_log_after_the_writer_has_dropped_it(db):
    in_child(write, db, LATER[:400])
    with db.transaction() as old:
        write(db, LATER[400:4000])
        assert log_of(db).start.offset > logs(old)[0].end.offset
        assert list(old.items()) == sorted(pairs(KEYS[:20_400]))
    assert list(db.items()) == sorted(pairs(KEYS[:24_000]))


def test_writes_that_rolled_back_are_not_taken_for_another_process_of_the_same_length(db):
    write(db, LATER[:100])
    with db.transaction(write=True) as txn:
        txn.update(dict.fromkeys(LOADED[:50], b"ours"))
        txn.range(b"\x10", b"\x11").delete()
        assert txn.index(max(KEYS[:20_100])) == len(txn) - 1
        txn.rollback()

    def theirs():
        with db.transaction(write=True) as txn:
            txn.update(dict.fromkeys(LOADED[:50], b"them"))
            txn.range(b"\x20", b"\x22").delete()
        return list(db.items())

    expected = in_child(theirs)
    assert list(db.items()) == expected
    assert [db.peekitem(i) for i in range(0, len(db), 500)] == expected[::500]


def test_a_later_copy_that_is_written_over_an_open_store_is_read_as_it_is(db, tmp_path):
    shutil.copytree(db.path, tmp_path / "twin")
    write(db, LATER[:100])
    with keystore.open(tmp_path / "twin", sync=False) as twin:
        write(twin, LATER[100:400], 10)
    with open(tmp_path / "db" / "data.mdb", "r+b") as file:
        file.write((tmp_path / "twin" / "data.mdb").read_bytes())
    assert list(db) == sorted(LOADED + LATER[100:400])


def test_threads_that_share_a_reader_all_get_its_log_and_its_positions(db):
    def read(txn, start):
        start.wait(PATIENCE)
        return txn.get_many(LATER[:done]), txn.peekitem(9000)[0], len(list(txn))

    for done in range(200, 1400, 200):
        in_child(write, db, LATER[done - 200 : done])
        with db.transaction() as txn:
            start = threading.Barrier(3)
            readers = [in_thread(read, txn, start) for _ in range(3)]
            values, held = [value for _, value in pairs(LATER[:done])], KEYS[: 20_000 + done]
            for reader in readers:
                assert reader.result(PATIENCE) == (values, sorted(held)[9000], len(held))


@pytest.mark.parametrize("sizes", [[1], [100], [1, 30, 30, 100, 100, 4000]], ids=str)
def test_the_log_stays_within_its_bound_whatever_the_commits(db, sizes):
    rng, done, seen = random.Random(0), 0, set()
    while done < min(2000 * max(sizes), len(LATER)):
        size = rng.choice(sizes)
        db.update(pairs(LATER[done : done + size]))
        done += size
        assert log_of(db).operations <= 1.5 * len(db) / 24
        seen |= states_of(db) if done % 50 < size else set()
    assert {"mid-sweep", "truncated log"} <= seen


def test_a_large_write_in_mid_sweep_is_swept_too(db):
    done = 0
    while "mid-sweep" not in states_of(db):
        write(db, LATER[done : done + 20])
        done += 20
    before = commit_number(db)
    db.update(pairs(LATER[done : done + 4000]))
    assert commit_number(db) > before + 1
    assert log_of(db).operations <= 1.5 * len(db) / 24
    db.verify()


@pytest.mark.parametrize("value_size", [4, 380])
def test_overwriting_one_key_for_ever_keeps_the_log_short(db, value_size):
    longest = 0
    for i in range(2000):
        db[LOADED[0]] = i.to_bytes(value_size, "big")
        longest = max(longest, log_of(db).size)
    assert longest < db.stats().file_bytes / 8


def test_the_log_holds_few_long_keys(db):
    rng, longest = random.Random(0), 0
    for _ in range(300):
        db[LOADED[0] + bytes(rng.choices(b"ab", k=3)) + random.Random(1).randbytes(30_000)] = b""
        longest = max(longest, log_of(db).size)
    assert 0 < longest < 3 * sweep.STRIDE * 30_000


def test_sequential_keys_mostly_go_past_the_log(db):
    for i in range(0, 3000, 10):
        db.update((b"\xff\xff\xff%06d" % n, b"") for n in range(i, i + 10))
        with db.transaction() as txn:
            assert len(state(txn).view.new.log.between(txn._state.storage.cursor, b"", None)) < 64


@pytest.mark.parametrize("take", ["first", "last"])
def test_a_queues_deletions_do_not_pile_up(db, take):
    expected = sorted(LOADED, reverse=take == "last")
    for key in expected[:1500]:
        with db.transaction(write=True) as txn:
            assert getattr(txn, take)()[0] == key
            del txn[key]
            assert len(state(txn).view.new.log.between(txn._state.storage.cursor, b"", None)) < 64


@pytest.mark.parametrize("error", [MemoryError, keystore.Error, KeyboardInterrupt])
def test_a_commit_that_raises_was_not_made_even_if_sweeps_were_to_follow(
    open_store, small_limits, spy, error
):
    """Only Ctrl-C may come after the commit, as it may after any call."""

    def fail():
        raise error

    def commit(name, number):
        db = open_store(name)
        db.update(pairs(KEYS[:600]))
        with db.transaction(write=True) as txn:
            txn.update(pairs(KEYS[600:740]))
            try:
                with at_call(number, fail) as passed:
                    txn.commit()
            except error:
                txn.rollback()
                assert len(db) == 600 or error is KeyboardInterrupt
            else:
                assert len(db) == 740
        held = KEYS[: len(db)]
        write(db, LATER[:30], 10)
        assert contents(db.path) == dict(pairs(held + LATER[:30]))
        db.close()
        return passed[0], len(held)

    followed = spy(schedule, "catch_up")
    calls, _ = commit("whole", 0)
    assert followed
    early = range(1, calls // 12, 7)
    outcomes = {commit(str(n), n)[1] for n in {*early, *range(1, calls, calls // 8)}}
    assert outcomes == {600, 740}


@isolated
def test_a_commit_stands_if_the_grown_file_cannot_be_mapped_for_the_sweeps_after_it(
    open_store, small_limits, monkeypatch
):
    def refuse(size):
        if size > 2 << 20:
            refusals.append(size)
            raise MemoryError
        return True

    resource.setrlimit(resource.RLIMIT_AS, (1 << 40, 1 << 40))  # under any limit, maps are tight
    db, refusals = open_store(), []
    db.update(pairs(KEYS[:600]))
    with monkeypatch.context() as patch, db.transaction(write=True) as txn:
        txn.update(pairs(KEYS[600:740]))
        txn.table("other")[b"large"] = bytes(2 << 20)
        patch.setattr(system, "fits_in_memory", refuse)
    assert refusals
    assert contents(db.path) == dict(pairs(KEYS[:740]))
