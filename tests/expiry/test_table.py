import math
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import keystore
from keystore._expiry import whole
from keystore._tables import layout
from tests.cli.support import ENVIRONMENT
from tests.format_reader import store as second_reader


@pytest.fixture
def cache(open_store, clock):
    return open_store(keys="int", values="str", ttl=10)


def test_an_entry_lasts_from_its_last_write_until_its_deadline(cache, clock):
    cache.update({1: "a", 2: "b"})
    cache.put(3, "c", timedelta(minutes=1))
    cache.put(4, "d", ttl=math.inf)
    clock.now += 9.5
    cache[2] = "again"
    assert [cache.time_left(key) for key in cache] == [0.5, 10, 50.5, math.inf]
    clock.now += 0.5
    assert dict(cache) == {2: "again", 3: "c", 4: "d"}
    for call in (cache.__getitem__, cache.__delitem__, cache.pop, cache.time_left):
        with pytest.raises(KeyError):
            call(1)
    assert cache.setdefault(1, "new") == "new"


def test_an_expired_counter_starts_again(open_store, clock):
    hits = open_store(values="int", ttl=1)
    assert [hits.increment(b"a"), hits.increment(b"a")] == [1, 2]
    clock.now += 1
    assert hits.increment(b"a") == 1


def test_a_transaction_and_an_iterator_judge_by_one_moment(cache, clock):
    cache.update({1: "a", 2: "b"})
    other, iterator = cache.table("other", ttl=10), iter(cache.values())
    other[b"k"] = b""
    with cache.transaction() as reader, cache.transaction(write=True) as writer:
        clock.now += 60
        for txn in (reader, writer):
            assert (len(txn), txn[1], len(txn.table(other))) == (2, "a", 1)
    assert (list(iterator), len(cache)) == (["a", "b"], 0)


def test_a_clock_that_is_set_back_shows_what_was_not_purged(cache, clock):
    for key in range(20):
        cache.put(key, "", ttl=key + 1)
    start = clock.now
    for seconds in (15, 5, 18, 0):
        clock.now = start + seconds
        assert (cache.peekitem(0)[0], cache.range(stop=19).count()) == (seconds, 19 - seconds)


def test_the_option_is_recorded_only_where_it_is_given(open_store):
    db = open_store()
    assert list(db.options) == ["keys", "values", "key_codec", "value_codec"]
    assert db.table("a", ttl=timedelta(hours=1)).options["ttl"] == 3600
    assert db.table("c", **db.table("b", ttl=math.inf).options).options["ttl"] == math.inf
    for name, ttl in [("", 5), ("a", 5), ("a", math.inf)]:
        with pytest.raises(keystore.OptionsError, match="set_ttl"):
            db.table(name, ttl=ttl)
    with pytest.raises(keystore.Error, match=r"ttl=math\.inf"):
        db.put(b"k", b"v", ttl=5)
    db.put(b"k", b"v")
    assert (db.time_left(b"k"), db.purge()) == (math.inf, 0)


@pytest.mark.parametrize("ttl", [0, -1, math.nan, timedelta(0), "5", True])
def test_a_time_that_makes_no_sense_is_refused(cache, ttl):
    for call in (lambda: cache.put(1, "", ttl), lambda: cache.table("t", ttl=ttl)):
        with pytest.raises((TypeError, keystore.Error), match="ttl= takes"):
            call()
    assert (len(cache), cache.tables()) == (0, [])


def test_the_least_and_the_greatest_times_work(cache):
    cache.put(1, "", 1e-9)
    cache.put(2, "", 10**400)
    cache.put(3, "", timedelta.max)
    assert [cache.time_left(key) for key in cache] == [0.001, math.inf, math.inf]


def test_the_longest_keys_and_names_can_expire(cache, clock):
    table = cache.table("n" * 255, ttl=1)
    table.update({b"k" * 65534 + end: b"" for end in (b"a", b"b")})
    table.put(b"z", b"", 2)
    clock.now += 1
    assert (table.index(b"z"), table.purge()) == (0, 2)
    cache.verify()


def test_a_refused_pair_is_named_and_changes_nothing(cache):
    with cache.transaction(write=True) as txn, pytest.raises(TypeError, match="of the key 2"):
        txn.update({1: "a", 2: None})
    assert not cache
    cache.verify()


def test_tables_that_are_open_follow_a_ttl_that_another_process_sets(open_store, clock):
    db = open_store(values="str")
    db[b"old"] = "a"
    twin = pickle.loads(pickle.dumps(db))
    program = f"import keystore, time; time.time = lambda: {clock.now}; "
    program += f"keystore.open({db.path!r}).set_ttl(10)"
    assert twin[b"old"] == "a"
    subprocess.run([sys.executable, "-c", program], check=True, env=ENVIRONMENT)
    clock.now += 5
    db[b"new"] = "b"
    assert (twin[b"old"], twin.time_left(b"old"), twin.time_left(b"new")) == ("a", 5, 10)
    clock.now += 5
    twin.set_ttl(None)
    clock.now += 100
    assert dict(db) == {b"new": "b"}


def test_the_index_is_hidden_and_goes_with_its_table(open_store):
    db = open_store()

    def records():
        with db.transaction() as txn:
            return txn._state.storage.count()

    before = records()
    db.table("t", ttl=5)[b"k"] = b"v"
    assert db.tables() == ["t"]
    for call in (db.table, db.drop_table):
        with pytest.raises(keystore.Error, match="reserved"):
            call(layout.DEADLINES + "t")
    db.drop_table("t")
    assert records() == before


def test_deadlines_survive_compact_and_backup(cache, clock, open_store, tmp_path):
    for key in range(100):
        cache.put(key, "", ttl=key + 1)
    clock.now += 40
    assert (cache.stats().entries, cache.stats().expired, cache.stats().moved) == (60, 40, 1)
    cache.backup(tmp_path / "copy")
    assert cache.compact()
    assert cache.stats().expired == 0
    for db in (cache, open_store("copy")):
        db.verify()
        assert [db.time_left(key) for key in db] == list(range(1, 61))


@pytest.mark.parametrize("how", ["puts", "updates"])
def test_a_cache_under_steady_load_keeps_a_steady_size(cache, clock, how):
    sizes = []
    for second in range(120):
        clock.now += 1
        pairs = [(second * 100 + n, "x" * 200) for n in range(100)]
        if how == "updates":
            cache.update(pairs)
        for pair in pairs if how == "puts" else ():
            cache.put(*pair)
        assert cache.stats().expired <= 100
        sizes.append(cache.stats().file_bytes)
    assert len(cache) == 1000
    assert sizes[-1] <= 1.2 * sizes[59]


def test_one_write_reclaims_only_a_bounded_part_of_a_backlog(cache, clock):
    cache.update(dict.fromkeys(range(5000), ""))
    clock.now += 10
    cache[-1] = ""
    assert 4900 <= cache.stats().expired < 5000
    assert cache.stats().expired == cache.purge()


def test_threads_share_a_cache_whose_entries_keep_expiring(open_store):
    db = open_store(keys="int", ttl=0.005)

    def work(seed):
        for n in range(150):
            db.put(n * seed % 50, b"", None if n % 3 else 60)
            with db.transaction() as txn:
                keys = list(txn)
                assert len(txn) == len(keys) == txn.range(0, 50).count()
                assert not keys or txn.peekitem(len(keys) // 2)[0] == keys[len(keys) // 2]

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, [1, 3, 7]))
    db.verify()


def test_a_wrong_index_fails_verify_deletes_nothing_live_and_can_be_rebuilt(cache, clock):
    cache.update({1: "a", 2: "b"})
    with cache.transaction(write=True) as txn:
        txn._table.index().put(bytes(6) + txn._keys.pack(1), b"", None)
    for call in (cache.verify, cache.purge):
        with pytest.raises(keystore.CorruptionError, match="index of deadlines"):
            call()
    cache.update(dict.fromkeys(range(10, 20), ""))
    assert cache[1] == "a"
    with cache.transaction(write=True) as txn:
        whole.rebuild_index(txn._state, txn._writer)
    cache.verify()
    assert len(cache) == 12


def test_a_table_without_a_ttl_does_not_import_expiry():
    program = """if True:
        import sys, keystore
        with keystore.open(None) as db:
            db.put(b"k", b"v"), db[b"k"], list(db), db.stats(), db.verify(), db.compact()
        sys.exit("keystore._expiry" in sys.modules)
    """
    subprocess.run([sys.executable, "-c", program], check=True, env=ENVIRONMENT)


@pytest.mark.parametrize(("kind", "value"), [("float", 0.5), ("msgpack", {"a": b"b"})])
def test_the_second_reader_finds_the_deadlines_and_their_index(open_store, clock, kind, value):
    with open_store(values=kind, ttl=10) as db:
        db.put(b"a", value)
        db.put(b"b", value, math.inf)
    tables = second_reader.tables(second_reader.read_records(db.path))
    assert tables[""].values() == [value, value]
    assert tables[""].deadlines() == [clock.now + 10, math.inf]
    deadline = ((clock.now + 10) * 1000).to_bytes(6, "big")
    assert tables["\0deadlines\0"].keys() == [deadline + b"a"]


@pytest.mark.parametrize("left", [5000, 10])
def test_a_table_that_was_large_stays_sound_as_its_ttl_changes(open_store, clock, left):
    db = open_store(keys="int", values="int")
    db.update((n, n) for n in range(5000))
    for ttl in (10, 20, math.inf, None):
        db.set_ttl(ttl)
        db.verify()
        db.range(left).delete()
        assert (db.options.get("ttl"), db[7], len(db)) == (ttl, 7, left)
