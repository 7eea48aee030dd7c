import pytest

import keystore
from keystore._upkeep import move, review
from tests.keysets import noise, sentences, urls, uuids, words
from tests.store.processes import Child, in_child
from tests.store.states import page_sizes, states_of
from tests.store.writing import batches, leave_a_survey, pairs, state, write

MOST_MOVES = 5  # for each write. A key with a long code earns more credit than the usual three.


@pytest.fixture
def excess(open_store):
    """A table's encoded key bytes over those of a fresh load of its keys."""

    def excess(table):
        fresh = open_store("fresh")
        fresh.update(table)
        table.verify()
        return table.stats().encoded_key_bytes / fresh.stats().encoded_key_bytes

    return excess


@pytest.fixture
def moved(monkeypatch):
    """The number of entries that each step of a move re-encoded."""
    steps, take = [], move._take

    def counting(*args):
        result = take(*args)
        steps.append(len(result[0]))
        return result

    monkeypatch.setattr(move, "_take", counting)
    return steps


@pytest.mark.parametrize("key_codec", ["context", "alphabetic"])
def test_the_first_sizeable_write_trains_and_is_encoded_once(open_store, moved, key_codec):
    db = open_store(key_codec=key_codec)
    db[b"early"] = b""
    assert db.stats().epoch == 0
    db.update(pairs(uuids(3000)))
    stats = db.stats()
    assert (stats.epoch, stats.moved, sum(moved)) == (1, 1.0, 1)
    assert stats.key_ratio > {"context": 1.9, "alphabetic": 1.2}[key_codec]


def test_the_model_follows_keys_that_drift(db, excess, moved):
    db.update(pairs(words(10_000)))
    write(db, urls(4000) + uuids(10_000))
    assert excess(db) < 1.15
    assert 0 < sum(moved) <= MOST_MOVES * 14_000


def test_the_model_follows_ascending_keys_though_they_earn_little(open_store):
    db, fresh = open_store(), open_store("fresh")
    keys = [b"%08d/%s" % pair for pair in enumerate(urls(60_000) + words(60_000))]
    db.update(pairs(keys[:60_000]))
    write(db, keys[60_000:])
    fresh.update(db)
    assert sum(page_sizes(db)) < 1.1 * sum(page_sizes(fresh))


@pytest.mark.parametrize("reverse", [False, True])
def test_keys_written_in_sorted_order_fill_few_more_pages_than_a_load(open_store, moved, reverse):
    db, fresh = open_store(), open_store("fresh")
    write(db, sorted(words(20_000), reverse=reverse))
    fresh.update(db)
    assert sum(page_sizes(db)) < 1.1 * sum(page_sizes(fresh))
    assert sum(moved) <= 20_000


def test_single_writes_train_a_model(db, excess):
    for key, value in pairs(urls(1000)):
        db[key] = value
    assert excess(db) < 1.2  # A closer fit would not repay the larger model in so small a table.


def test_short_lived_opens_add_up_to_an_epoch(open_store, excess):
    with open_store() as db:
        db.update(pairs(words(1000)))
    for batch in batches(pairs(urls(2000)), 15):
        with open_store() as db:
            db.update(batch)
    assert excess(open_store()) < 1.15


def test_short_lived_processes_add_up_to_an_epoch(open_store, excess):
    def add(batch):
        with open_store() as db:
            db.update(batch)

    in_child(add, pairs(words(1000)))
    for batch in batches(pairs(urls(2000)), 50):
        in_child(add, batch)
    assert excess(open_store()) < 1.15


def test_another_process_reads_rightly_in_mid_move_and_in_an_older_snapshot(open_store):
    def check(table, expected):
        keys = sorted(expected)
        assert list(table.items()) == sorted(expected.items())
        assert list(table.range(keys[9], keys[-9], reverse=True)) == keys[9:-9][::-1]
        assert table.get_many(keys) == [expected[key] for key in keys]

    def read(path, expected):
        with keystore.open(path, readonly=True) as db, db.transaction() as snapshot:
            before = dict(expected)
            yield
            for batch in later:
                expected.update(batch)
                check(db, expected)
                check(snapshot, before)
                yield db.stats().moved

    first, later = dict(pairs(words(4000))), list(batches(pairs(urls(200)), 10))
    with open_store() as db:
        db.update(first)
    with Child(read, db.path, first) as reader, open_store() as db:
        next(reader)
        db.new_epoch()
        shares = []
        for batch in later:
            db.update(batch)
            shares.append(next(reader))
    assert 0 < shares[0] < shares[1] < max(shares) == 1


def test_a_survey_that_an_older_release_left_is_erased_by_the_next_commit(db):
    db.update(pairs(words(1000)))
    with db.transaction(write=True) as txn:
        leave_a_survey(state(txn))
    assert "kept survey" in states_of(db)
    write(db, urls(100))
    assert "kept survey" not in states_of(db)
    db.verify()


@pytest.mark.parametrize("kind", [uuids, urls, noise])
def test_steady_or_incompressible_keys_start_no_epoch(db, kind):
    keys = kind(20_000)
    db.update(pairs(keys[:4000]))
    write(db, keys[4000:])
    assert db.stats().epoch == 1


def test_overwriting_reviews_nothing(db, spy):
    keys = words(2000)
    db.update(pairs(keys))
    reviews = spy(review, "Review")
    write(db, keys * 3)
    assert not reviews


def test_a_queue_that_keeps_running_empty_starts_no_epoch(db):
    for batch in batches(pairs(uuids(4000)), 200):
        db.update(batch)
        assert db.range().delete() == 200
    assert db.stats().epoch == 1


def test_a_table_that_ran_empty_trains_on_other_keys(db, excess):
    db.update(pairs(words(2000)))
    db.range().delete()
    db.update(pairs(urls(2000)))
    assert excess(db) < 1.05


def test_a_move_reuses_the_pages_that_it_frees(db):
    keys = uuids(60_000)
    db.update(pairs(keys))
    before = db.stats().file_bytes
    db.new_epoch()
    shares = [db.stats().moved]
    while shares[-1] < 1:
        db[keys[len(shares)]] = b"next"
        shares.append(db.stats().moved)
    assert shares[0] == 0 and len(shares) > 50 and shares == sorted(shares)
    assert db.stats().file_bytes < 1.25 * before
    assert [epoch.number for epoch in db.stats().epochs] == [2]


def test_stats_show_both_epochs_in_mid_move(db):
    db.update(pairs(words(5000)))
    db.new_epoch()
    db[b"a"] = b""
    stats = db.stats()
    old, new = stats.epochs
    assert (old.number, new.number, stats.epoch) == (1, 2, 2)
    assert 0 < new.entries < old.entries and stats.moved == new.entries / 5001
    assert old.encoded_key_bytes + new.encoded_key_bytes == stats.encoded_key_bytes
    assert min(old.key_ratio, new.key_ratio) > 1.5 and min(old.model_bytes, new.model_bytes) > 100


def test_an_epoch_that_rolls_back_leaves_its_number_to_another(db):
    with db.transaction(write=True) as txn:
        txn.update(pairs(urls(500)))
        assert len(txn) == 500
        txn.rollback()
    assert db.stats().epoch == 0
    db.update(pairs(words(500)))
    assert db.stats().epoch == 1
    assert list(db) == sorted(words(500))


@pytest.mark.parametrize("value_codec", ["dynamic", "zstd"])
def test_the_model_follows_values_that_drift_and_then_rests(open_store, value_codec):
    db, fresh = (open_store(name, value_codec=value_codec) for name in ("db", "fresh"))
    keys = words(2000)
    db.update(zip(keys, urls(2000), strict=True))
    epochs = []
    for seed in range(4):
        for batch in batches(list(zip(keys, sentences(2000, seed), strict=True))):
            db.update(batch)
        epochs.append(db.stats().epoch)
    fresh.update(db)
    assert db.stats().encoded_value_bytes < 1.15 * fresh.stats().encoded_value_bytes
    assert 1 < epochs[1] == epochs[3]


def test_deleting_a_range_re_encodes_none_of_it(db, small_limits):
    db.update(pairs(words(3000)))
    epoch = db.stats().epoch
    assert db.range().delete() == 3000
    assert db.stats().epoch == epoch


def test_a_few_long_keys_of_a_new_kind_start_an_epoch(db, excess):
    db.update(pairs(words(20_000)))
    write(db, [key * 4 for key in uuids(600)], size=20)
    assert excess(db) < 1.15
