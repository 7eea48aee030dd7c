import errno
import gc
import math
import multiprocessing
import os
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime
from itertools import chain
from pathlib import Path

import pytest
from sortedcontainers import SortedDict

import keystore

SQUARES = {n: n * n for n in range(100)}


def test_increment_starts_from_zero(mapping_of, request):
    table = mapping_of({"a": 5}, keys="str", values="int")
    assert isinstance(table, keystore.OrderedMap)
    if "Transaction" in request.node.name:
        with pytest.raises(keystore.Error, match="only reads"):
            table.increment("a")
    else:
        assert [table.increment("a"), table.increment("b", -2), table["a"]] == [6, -2, 6]


def test_increment_refuses_what_is_no_int_and_changes_nothing(db):
    ints, records = db.table("i", values="int"), db.table("j", values="json")
    ints[b"k"], records[b"k"] = 2**63 - 1, True
    with pytest.raises(keystore.Error, match="64 bits"):
        ints.increment(b"k")
    for table, by in [(db, 1), (ints, 0.5), (records, 1)]:
        with pytest.raises(TypeError):
            table.increment(b"k", by)
    assert (ints[b"k"], records[b"k"], len(db)) == (2**63 - 1, True, 0)
    assert db.table("f", values="float").increment(b"k", 0.5) == 0.5


def count_and_pop(db):
    return [(db.increment(-1), db.table("jobs").popitem(0)[0]) for _ in range(50)]


@pytest.mark.parametrize("workers", ["threads", "processes"])
def test_increment_and_popitem_are_atomic(open_store, workers):
    db = open_store(keys="int", values="int")
    db.table("jobs", keys="int").update(dict.fromkeys(range(150), b""))
    pool = ThreadPoolExecutor if workers == "threads" else multiprocessing.Pool
    with pool(3) as running:
        counts, jobs = zip(*chain(*running.map(count_and_pop, [db] * 3)), strict=True)
    assert (sorted(counts), sorted(jobs)) == (list(range(1, 151)), list(range(150)))


def test_popitem_takes_positions_as_a_sorted_dict_does(open_store):
    db, oracle = open_store(keys="int", values="int"), SortedDict(SQUARES)
    db.update(SQUARES)
    assert db.popitem(index=7) == oracle.popitem(7)
    with db.transaction(write=True) as txn:
        for index in [0, 0, -1, -1, 0, 5, -3, 0]:
            assert txn.popitem(index) == oracle.popitem(index)
            txn[-index] = oracle[-index] = 1
        with pytest.raises(IndexError):
            txn.popitem(len(oracle))
    assert dict(db) == oracle
    db.clear()
    for index in (0, -1, 3):
        with pytest.raises(KeyError):
            db.popitem(index)


@pytest.mark.parametrize("reverse", [False, True])
def test_a_limit_makes_a_range_of_the_first_entries(mapping_of, reverse):
    table = mapping_of(SQUARES, keys="int", values="int")
    for limit in (0, 1, 25, 50, 10**30):
        view = table.range(10, 60, reverse=reverse, limit=limit)
        keys = sorted(range(10, 60), reverse=reverse)[:limit]
        assert list(view.items()) == [(key, key * key) for key in keys]
        assert list(reversed(view)) == keys[::-1]
        assert [key for key in SQUARES if key in view] == sorted(keys)
        assert (view.count(), bool(view)) == (len(keys), bool(keys))
        assert view.first() == next(view.items(), None)


def test_deleting_a_limited_range_deletes_no_more(open_store):
    db = open_store(keys="int", values="int")
    db.update(SQUARES)
    assert [db.range(limit=0).delete(), db.range(5, limit=90).delete()] == [0, 90]
    assert db.range(reverse=True, limit=4).delete() == 4
    assert list(db) == [0, 1, 2, 3, 4, 95]


def test_a_limited_iterator_lets_go_of_its_snapshot_with_its_last_entry(open_store):
    db = open_store(keys="int", values="int")
    db.update(SQUARES)
    iterator = db.range(limit=1).keys()
    assert not db.compact()
    assert (next(iterator), db.compact()) == (0, True)


@pytest.mark.parametrize("limit", [-1, 1.0, "1", True])
def test_a_limit_is_a_whole_number(db, limit):
    with pytest.raises((TypeError, ValueError), match="limit="):
        db.range(limit=limit)


@pytest.mark.parametrize(
    "use",
    [
        lambda db: db.range(stop=("job", 5.5)).delete(),
        lambda db: list(db.range(("job", 5.5))),
        lambda db: db.range(stop=("in", (None, 1.5))).count(),
        lambda db: db.floor(("job", 5.5)),
        lambda db: db.range(start=("at", 7)).delete(),
        lambda db: db.range(stop=("on", datetime(2000, 1, 1))).delete(),
    ],
)
def test_a_bound_of_a_like_type_warns_before_anything_is_deleted(open_store, use):
    db = open_store(keys="tuple")
    keys = [("at", 2.5), ("in", (None, 3)), ("job", 9), ("on", date(2024, 5, 1))]
    db.update(dict.fromkeys(keys, b""))
    with warnings.catch_warnings(), pytest.raises(RuntimeWarning, match="sorts"):
        warnings.simplefilter("error")
        use(db)
    assert list(db) == keys
    with pytest.warns(RuntimeWarning) as given:
        use(db)
    assert [warning.filename for warning in given] == [__file__]


@pytest.mark.filterwarnings("error")
def test_bounds_that_compare_as_meant_give_no_warning(open_store):
    db = open_store(keys="tuple")
    db.update({("at", 2.5): b"", ("job", 9): b""})
    assert db.range(stop=("at", 3.0)).delete() == db.range(stop=("job", math.inf)).delete() == 1


def test_a_transaction_takes_a_table_of_its_own_store(db, open_store):
    events, stranger = db.table("events", values="json"), open_store("other").table("events")
    with db.transaction(write=True) as txn:
        txn.table(events)[b"k"] = {}
        assert txn.table(db).name == ""
        with pytest.raises(keystore.Error, match="another store"):
            txn.table(stranger)
    assert events[b"k"] == {}
    db.drop_table("events")
    with db.transaction(write=True) as txn, pytest.raises(keystore.Error, match="dropped"):
        txn.table(events)


def test_a_temporary_store_is_removed_when_it_is_closed_but_not_by_a_child():
    with keystore.open(None, keys="str") as db:
        db["a"] = b"1"
        child = multiprocessing.get_context("fork").Process(target=db.close)
        child.start()
        child.join()
        assert (db["a"], os.path.isdir(db.path)) == (b"1", True)
    assert not os.path.exists(db.path)
    db.close()


def test_a_temporary_store_that_is_not_closed_lasts_as_long_as_its_tables():
    table = keystore.open(None).table("t")
    gc.collect()
    table[b"k"], path = b"v", Path(table.path)
    assert path.is_dir()
    del table
    assert not path.exists()


def test_a_temporary_store_cannot_be_read_only():
    with pytest.raises(keystore.Error, match="read-only"):
        keystore.open(None, readonly=True)


def test_errors_have_kinds_that_a_program_can_tell_apart(db, tmp_path):
    with keystore.open(db.path, readonly=True) as reader:
        calls = [
            (keystore.StoreNotFoundError, lambda: keystore.open(tmp_path / "no", readonly=True)),
            (keystore.StoreNotFoundError, lambda: keystore.open(tmp_path, readonly=True)),
            (keystore.TableNotFoundError, lambda: reader.table("no")),
            (keystore.TableNotFoundError, lambda: db.drop_table("no")),
            (keystore.OptionsError, lambda: keystore.open(db.path, keys="str")),
        ]
        for kind, call in calls:
            with pytest.raises(keystore.Error) as caught:
                call()
            assert type(pickle.loads(pickle.dumps(caught.value))) is kind
    assert keystore.StoreNotFoundError().errno == errno.ENOENT


@pytest.mark.parametrize(
    ("pair", "kind", "named"),
    [
        (("b", math.nan), keystore.Error, "of the key 'b'"),
        ((7, 1), TypeError, "of the key 7"),
        (("b", 1, 2), ValueError, r"pair \('b', 1, 2\)"),
    ],
)
def test_update_names_the_pair_that_it_refuses(open_store, pair, kind, named):
    with pytest.raises(kind, match=named):
        open_store(keys="str", values="json").update([("a", 1), pair])
