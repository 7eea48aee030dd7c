from contextlib import ExitStack

import pytest

import keystore


@pytest.fixture
def open_store(tmp_path):
    """Opens stores by name in a temporary folder, and closes them after the test."""
    with ExitStack() as stores:
        yield lambda name="db", **options: stores.enter_context(
            keystore.open(tmp_path / name, sync=False, **options)
        )


@pytest.fixture
def db(open_store):
    return open_store()


@pytest.fixture(params=["Store", "Table", "Transaction", "TransactionTable", "unwritten"])
def mapping_of(request, open_store):
    """`mapping_of(entries, **options)` gives each of the four mappings in turn.

    The last is a writer whose entries are not yet committed.
    """
    with ExitStack() as transactions:

        def mapping_of(entries, **options):
            named = request.param.endswith("Table")
            db = open_store(**({} if named else options))
            if request.param == "unwritten":
                txn = transactions.enter_context(db.transaction(write=True))
                for key, value in entries.items():
                    txn[key] = value
                return txn
            table = db.table("named", **options) if named else db
            table.update(entries)
            if request.param in ("Store", "Table"):
                return table
            txn = transactions.enter_context(db.transaction())
            return txn.table("named") if named else txn

        yield mapping_of
