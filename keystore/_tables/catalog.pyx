"""The tables' records: reading and saving one, listing them, and upgrading them from format 1."""

from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport Span, bytes_of, compare, span_of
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
    if view.is_format_1:
        upgrade(storage)
    storage.put(view.schema.key, seal(view.schema.key, view.pack()))
    return remember(storage, view)


def remove(StorageTransaction storage not None, TableView view not None):
    upgrade(storage)
    storage.delete(view.schema.key)
    storage.cache.discard(view.schema.name)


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
    # Up to the first snapshot, so that a damaged key neither ends the list nor drops out of it.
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
    """Make the store one of the present format, before writing to it. Return the next number.

    Pages and values can stay as they are. But a process of the release before may have the store
    open, and does not read the header again. It does read a table's record in each transaction, so
    all of those change now, to a form that it refuses.
    """
    version, next_number = header.read(storage.cursor.get(header.KEY), storage.path)
    if version < header.VERSION:
        for name in names(storage):
            key = layout.table_key(name)
            storage.put(key, seal(key, upgraded(read_body(storage, name, key) or b"")))
        storage.put(header.KEY, header.pack(next_number))
    return next_number


def new_number(StorageTransaction storage not None):
    """A number for a table or a run. A new run sorts last, where adding records is cheapest."""
    number = upgrade(storage)
    storage.put(header.KEY, header.pack(number + 1))
    return number
