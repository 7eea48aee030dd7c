"""Named tables, their options, and the transactions that span them."""

import pytest

import keystore
from keystore._txn import state as transaction_state
from tests.keysets import urls, words
from tests.store.writing import pairs, record_count, state


def test_tables_have_their_own_options_and_epochs(open_store):
    with open_store() as db:
        db.table("links", key_codec="alphabetic").update(pairs(urls(300)))
        db.table("ages", keys="str", values="json")["Ada"] = 36
    db = open_store(readonly=True)
    assert db.tables() == ["ages", "links"]
    assert (db, db.table("ages")) == ({}, {"Ada": 36})
    assert [db.table(name).stats().epoch for name in ("", "ages", "links")] == [0, 0, 1]
    assert db.table("links").options == db.options | {"key_codec": "alphabetic"}
    with pytest.raises(keystore.Error, match="table 'other' does not exist"):
        db.table("other")


def test_an_option_that_differs_from_the_recorded_one_raises(open_store):
    open_store(keys="str").table("t", values="json")
    with pytest.raises(keystore.Error, match="default table has keys='str', not 'bytes'"):
        open_store(keys="bytes")
    with pytest.raises(keystore.Error, match=r"'t' has value_codec='none'.*compact"):
        open_store().table("t", value_codec="dynamic")


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        (b"t", {}, TypeError, "name must be str"),
        ("é" * 128, {}, ValueError, "limit of 255 bytes"),
        ("t", {"keys": str}, TypeError, "keys= takes a name"),
        ("t", {"keys": "json"}, ValueError, "choose from bytes, str, int, tuple"),
        ("t", {"values": "pickle"}, ValueError, "choose from bytes, str, int, float, json"),
        ("t", {"key_codec": "zstd"}, ValueError, "unknown key codec"),
        ("t", {"key": None}, TypeError, "unknown option 'key'"),
    ],
)
def test_a_bad_name_or_option_creates_nothing(db, name, options, error, message):
    with db.transaction(write=True) as txn:
        with pytest.raises(error, match=message):
            txn.table(name, **options)
        txn[b"still"] = b"usable"
    assert (db.tables(), len(db)) == ([], 1)


def test_one_transaction_spans_tables(db):
    with pytest.raises(ZeroDivisionError), db.transaction(write=True) as txn:
        txn[b"a"] = txn.table("t")[b"b"] = b"lost"
        txn[b"c"] = 1 // 0
    assert (db, db.tables()) == ({}, [])
    with db.table("t").transaction(write=True) as txn:
        txn[b"b"] = txn.table("")[b"a"] = b"kept"
        assert txn.table("t")[b"b"] == b"kept"
        assert db == {}
    assert (db, db.table("t")) == ({b"a": b"kept"}, {b"b": b"kept"})


def test_the_write_buffer_is_bounded_over_all_tables(db, small_limits):
    with db.transaction(write=True) as txn:
        tables, buffered = [txn.table(str(i)) for i in range(20)], []
        for i, key in enumerate(words(600)):
            tables[i % 20][key] = bytes(200)
            buffered.append(i + 1 - sum(state(table).view.entries for table in tables))
    assert 1 < max(buffered) <= transaction_state.BUFFER_BYTES // 200
    assert sum(len(db.table(name)) for name in db.tables()) == 600


def test_a_dropped_table_leaves_nothing_and_its_objects_say_so(db):
    at_first, table = record_count(db), db.table("t")
    table.update((key, key * 300) for key in words(200))
    table.new_epoch()
    with db.transaction(write=True) as txn:
        inner = txn.table("t")
        iterator = iter(inner)
        next(iterator)
        inner[b"buffered"] = b""
        txn.drop_table("t")
        for attempt in (inner.first, inner.clear, iterator.__next__, lambda: inner[b""]):
            with pytest.raises(keystore.Error, match="dropped"):
                attempt()
    assert record_count(db) == at_first
    assert db.table("t", keys="str") == {}
    for attempt in (table.first, table.clear, table.stats, table.compact, lambda: table[b""]):
        with pytest.raises(keystore.Error, match="'t' has been dropped"):
            attempt()


def test_only_a_named_table_that_exists_can_be_dropped(db):
    for name, message in (("", "can be cleared"), ("t", "does not exist")):
        with pytest.raises(keystore.Error, match=message):
            db.drop_table(name)


def test_a_reader_refuses_each_write_and_goes_on(db):
    db.table("t")[b"a"] = db[b"a"] = b"1"
    with db.transaction() as txn:
        for attempt in (
            lambda: txn.setdefault(b"b", b""),
            lambda: txn.pop(b"a"),
            lambda: txn.drop_table("t"),
            txn.update,
            txn.clear,
            txn.popitem,
            txn.range().delete,
        ):
            with pytest.raises(keystore.Error, match="write=True"):
                attempt()
        assert txn == txn.table("t") == {b"a": b"1"}


@pytest.mark.parametrize("write", [False, True])
@pytest.mark.parametrize("end", ["commit", "rollback"])
def test_an_ended_transaction_refuses_use(db, write, end):
    db.update(pairs(words(10)))
    with db.transaction(write=write) as txn:
        iterator, view = iter(txn), txn.range()
        next(iterator)
        getattr(txn, end)()
    for attempt in (iterator.__next__, view.count, txn.commit, txn.tables, lambda: txn[b""]):
        with pytest.raises(ValueError, match="has ended"):
            attempt()
    txn.rollback()


def test_repr_says_what_and_where(open_store, tmp_path):
    db, path = open_store(keys="str"), repr(str(tmp_path / "db"))
    db.update(a=b"", b=b"")
    options = "keys='str', values='bytes', key_codec='context', value_codec='none'"
    assert repr(db) == f"<keystore.Store {path}, 2 entries, {options}>"
    assert repr(db.table("t")).startswith(f"<keystore.Table {path}, table 't', 0 entries")
    with db.transaction(write=True) as txn:
        assert repr(txn.range()) == f"<keystore.Range() of <keystore.Transaction {path}, writing>>"
    assert repr(txn) == f"<keystore.Transaction {path}, ended>"
    db.close()
    assert repr(db) == f"<keystore.Store {path}, closed>"
