"""Ways to write generated keys to a store."""

from keystore._blocks.entries import INLINE, Entries
from keystore._blocks.run import Run
from keystore._blocks.writer import RunWriter
from keystore._tables import catalog
from keystore._tables.writer import TableWriter


def pairs(keys):
    return [(key, key[-4:].ljust(4)) for key in keys]


def batches(items, size=100):
    return (items[i : i + size] for i in range(0, len(items), size))


def write(table, keys, size=100):
    """Write `keys` in transactions of `size`."""
    for batch in batches(pairs(keys), size):
        table.update(batch)


def leave_a_survey(table):
    """Store a half-collected sample, as the releases of formats 1 and 2 could."""
    run, picked = Run(catalog.new_number(table.storage), "a sample"), Entries()
    page = table.view.new.epoch.run.locate(table.storage.cursor, b"")
    picked.add(page.unpack(Entries()).key(0), b"", INLINE)
    RunWriter(table.storage, run).create()
    RunWriter(table.storage, run).apply(picked)
    table.change_schema(survey_run=run.number, surveyed=page.name)


def record_count(db):
    with db.transaction() as txn:
        return txn._state.storage.count()


def state(txn):
    """The inside of a table, as a transaction has it. That of a reader serves only to look."""
    return txn._writer or TableWriter(txn._state.storage, txn._view)
