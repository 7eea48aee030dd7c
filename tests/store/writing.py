"""Ways to write generated keys to a store."""

from keystore._tables.writer import TableWriter


def pairs(keys):
    return [(key, key[-4:].ljust(4)) for key in keys]


def batches(items, size=100):
    return (items[i : i + size] for i in range(0, len(items), size))


def write(table, keys, size=100):
    """Write `keys` in transactions of `size`."""
    for batch in batches(pairs(keys), size):
        table.update(batch)


def record_count(db):
    with db.transaction() as txn:
        return txn._state.storage.count()


def state(txn):
    """The inside of a table, as a transaction has it. That of a reader serves only to look."""
    return txn._writer or TableWriter(txn._state.storage, txn._view)
