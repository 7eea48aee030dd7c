"""The tables' records: reading and saving one, listing them, and upgrading older ones."""

from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy

from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport Span, bytes_of, compare, load_le32, span_of, store_le32
from keystore._support.seal cimport SEAL_SIZE, is_sealed, seal
from keystore._tables.epoch_view cimport EpochView
from keystore._tables.schema cimport TableSchema
from keystore._tables.view cimport schema_of

from keystore._errors import CorruptionError
from keystore._storage import header
from keystore._support.seal import unseal
from keystore._tables import layout
from keystore._tables.view import upgraded

cdef enum:
    MEMORY_STEP = 1 << 16  # by which a table's memory may differ from what the cache was told
    HEADER_SIZE = 12  # of the header's body, which a commit to a named table changes in place
    TABLE_SUM_AT = 8

cdef bytes HEADER = header.KEY


cpdef TableView find(StorageTransaction storage, object name):
    """A table as this transaction has it, or None. Readers share it, and a writer gets its own."""
    cdef dict memo = storage.cursor.memo
    if memo is None or type(name) is not str:
        return read(storage, name)
    cdef TableView found = memo.get(name)
    if found is None and (found := read(storage, name)) is not None:
        memo[name] = found
    return found


cdef TableView read(StorageTransaction storage, object name):
    cdef TableSchema schema = storage.cache.get(name) if type(name) is str else None
    body = read_body(storage, name, layout.table_key(name) if schema is None else schema.key)
    if body is None:
        return None
    packed = schema_of(body)
    if schema is None or schema.packed != packed:
        schema = TableSchema(storage.cursor, str.__str__(name), packed, schema)
    cdef TableView view = TableView.__new__(TableView, schema, body)
    cdef EpochView part
    if storage.change_count:  # this writer may have upgraded the record, and may yet roll back
        for part in view.epochs:
            part.is_committed &= part.rewrites > 0
    remember(storage, view)
    return view


def read_afresh(StorageTransaction storage not None, str name not None):
    """A table without what this process remembers of it, so that its logs are read again."""
    body = read_body(storage, name, layout.table_key(name)) or b""
    return TableView(TableSchema(storage.cursor, name, schema_of(body)), body)


cdef bytes read_body(StorageTransaction storage, object name, bytes key):
    cdef Record record
    owner = storage.cursor.seek(span_of(key), 0, &record)
    if owner is not None and not compare(record.key, span_of(key)):
        if not is_sealed(record.key, record.value):
            raise CorruptionError(f"the record of {layout.describe_table(name)} fails its checksum")
        return bytes_of(Span(record.value.data + SEAL_SIZE, record.value.size - SEAL_SIZE))
    # If damage changed the record's key, the record is one of its neighbours.
    for neighbour in (storage.cursor.after(key), storage.cursor.before(key)):
        if neighbour is not None:
            unseal(*neighbour, f"the record next to that of {layout.describe_table(name)}")
    return None


cdef int save(StorageTransaction storage, TableView view) except -1:
    if view.is_old_format:
        upgrade(storage)
    replace(storage, view.schema.key, seal(view.schema.key, view.pack()))
    return remember(storage, view)


def remove(StorageTransaction storage not None, TableView view not None):
    upgrade(storage)
    replace(storage, view.schema.key, None)
    storage.cache.discard(view.schema.name)


cdef int replace(StorageTransaction storage, bytes key, bytes new) except -1:
    """Store a table's record, or delete it for None, and keep the header's table sum right.

    The sum shows a record from another commit. It leaves out the default table, whose record lies
    next to the header, in the same page of the file.
    """
    cdef Record old
    cdef uint8_t body[HEADER_SIZE]
    cdef uint32_t change = 0 if new is None else load_le32(span_of(new).data)
    if len(key) > 1:
        owner = storage.cursor.seek(span_of(key), 0, &old)
        if owner is not None and not compare(old.key, span_of(key)) and old.value.size >= SEAL_SIZE:
            change -= load_le32(old.value.data)
        owner = storage.cursor.seek(span_of(HEADER), 0, &old)
        if owner is None or old.value.size != SEAL_SIZE + HEADER_SIZE or not is_sealed(
            span_of(HEADER), old.value
        ):
            raise CorruptionError(f"{storage.path}: the store's header fails its checksum")
        memcpy(body, old.value.data + SEAL_SIZE, HEADER_SIZE)
        store_le32(body + TABLE_SUM_AT, load_le32(body + TABLE_SUM_AT) + change)
        storage.put(HEADER, seal(HEADER, bytes_of(Span(&body[0], HEADER_SIZE))))
    if new is None:
        storage.delete(key)
    else:
        storage.put(key, new)
    return 0


def table_sum(StorageTransaction storage not None):
    """The sum of the seals of the named tables' records, which the header must have too."""
    records = storage.between(layout.TABLES + b"\0", layout.SNAPSHOTS)
    return sum([int.from_bytes(record[:SEAL_SIZE], "little") for _, record in records]) % 2**32


cdef int remember(StorageTransaction storage, TableView view) except -1:
    """Keep a table's schema for later transactions, in place of others if need be."""
    cdef TableSchema schema = view.schema
    memory = view.memory() // MEMORY_STEP * MEMORY_STEP
    if memory != schema.counted_memory:  # always so if the schema is new
        schema.counted_memory = memory
        for dropped in storage.cache.put(schema.name, schema, schema.memory + memory):
            if storage.cursor.memo is not None:
                storage.cursor.memo.pop(dropped, None)
    return 0


def names(StorageTransaction storage not None):
    """Of all tables, the default one first."""
    header.read(storage.cursor.get(header.KEY), storage.path)
    found, record = [], storage.cursor.after(header.KEY)
    # Read on to the first snapshot, and not just to the end of the tables' prefix. Otherwise a
    # record whose key is damaged could end the list early, or be left out unnoticed.
    while record is not None and not layout.is_snapshot_key(record[0]):
        unseal(*record, f"the record of table {record[0][1:]!r}")
        if not record[0].startswith(layout.TABLES):
            raise CorruptionError("the tables' snapshots are missing")
        found.append(layout.table_name(record[0]))
        record = storage.cursor.after(record[0])
    if record is not None and not found:
        raise CorruptionError("the tables' records are missing")
    return found


def views(StorageTransaction storage not None):
    return [view for name in names(storage) if (view := find(storage, name)) is not None]


cdef object upgrade(StorageTransaction storage):
    """Make the store one of the present format, before writing to it. Return its header.

    Pages and values can stay as they are. But a process of an older release may have the store
    open, and does not read the header again. It does read a table's record in each transaction, so
    all of those change now, to a form that it refuses.
    """
    found = header.read(storage.cursor.get(HEADER), storage.path)
    if found.version < header.VERSION:
        for name in names(storage):
            key = layout.table_key(name)
            storage.put(key, seal(key, upgraded(read_body(storage, name, key) or b"")))
        found = found._replace(table_sum=table_sum(storage))
        storage.put(HEADER, header.pack(found.next_number, found.table_sum))
    return found


def new_number(StorageTransaction storage not None):
    """A number for a table or a run. A new run sorts last, where adding records is cheapest."""
    found = upgrade(storage)
    storage.put(HEADER, header.pack(found.next_number + 1, found.table_sum))
    return found.next_number
