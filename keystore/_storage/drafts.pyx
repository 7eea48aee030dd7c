"""Write transactions whose commits another machine decides. Only a replica has them.

A *draft* is a reader with a write set laid over its commit. It takes no writers' lock and never
changes the file. Its *publisher* does the rest, and must not keep the transaction alive:

    commit(storage, go_on)   makes the changes, or raises. With `go_on` it then calls `start` again.
    in_use()                 is called now and then, on the draft's thread, while that uses it
    end()                    is called when the draft ends, on any thread, and may be called again
"""

from keystore._storage.cursor cimport Cursor
from keystore._storage.open_store cimport Lease, this_task
from keystore._storage.pages cimport Record, Snapshot
from keystore._storage.system.calls cimport this_thread
from keystore._storage.transaction cimport StorageTransaction
from keystore._storage.write_set cimport Item, WriteSet, new_write_set
from keystore._storage.writer_lock cimport Turn
from keystore._support.buffer cimport bytes_of, compare, span_of


def start(StorageTransaction storage not None, publisher):
    """Make a reader a draft, or begin a draft anew on the newest commit of its file."""
    cdef Lease lease = storage._lease
    cdef Cursor cursor = lease.cursor
    cdef Turn turn
    if storage.is_writer:
        storage._store._unregister(lease)
        storage._store.begin_read(lease)
    else:
        turn = Turn.__new__(Turn)  # it joins no queue, but ties the draft to its thread
        turn.thread, turn.task, turn.handle = this_thread(), this_task(), lease.handle
        cursor.check()
        lease.turn, cursor._thread, cursor._publisher = turn, turn.thread, publisher
        storage.is_writer = True
    cursor._changes = new_write_set(cursor._snapshot, storage.path)
    cursor._snapshot = cursor.memo = None


def changes(StorageTransaction storage not None):
    """Iterate over (key, old value, new value) of a draft that commits. None is for no record."""
    cdef WriteSet changes = storage.cursor._changes
    cdef Item item, put
    for chunk in changes.gaps.chunks:
        for item in chunk:
            record = following(changes.base, item.key, 0)
            while record is not None and (item.value is None or record[0] < item.value):
                put = changes.puts.nearest(span_of(record[0]), 0)
                if put is None or put.key != record[0]:
                    yield record[0], record[1], None
                record = following(changes.base, record[0], 1)
    for chunk in changes.puts.chunks:
        for item in chunk:
            yield item.key, value_at(changes.base, item.key), changes.value_of(item)


cdef tuple following(Snapshot base, bytes key, int direction):
    cdef Record record
    if not base.seek(span_of(key), direction, &record):
        return None
    return bytes_of(record.key), bytes_of(record.value)


cdef bytes value_at(Snapshot base, bytes key):
    cdef Record record
    if not base.seek(span_of(key), 0, &record) or compare(record.key, span_of(key)):
        return None
    return bytes_of(record.value)
