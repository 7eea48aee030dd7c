"""Reading and writing one table's record, which every transaction does."""

from keystore._storage.cursor cimport Record
from keystore._support.buffer cimport Span, bytes_of, compare, span_of
from keystore._support.seal cimport SEAL_SIZE, is_sealed, seal
from keystore._tables.contents cimport Contents
from keystore._tables.version cimport setup_of

from keystore._tables import catalog, layout

cdef enum:
    MEMORY_STEP = 1 << 16  # by which a table's memory may differ from what the cache was told


cpdef Version find(StorageTransaction storage, object name):
    """A table as this transaction's snapshot has it. Readers share it, and a writer owns it."""
    cdef dict memo = storage.cursor.memo
    if memo is None or type(name) is not str:
        return read(storage, name)
    cdef Version found = memo.get(name)
    if found is None and (found := read(storage, name)) is not None:
        memo[name] = found
    return found


cdef Version read(StorageTransaction storage, object name):
    cdef Record record
    loaded = storage.cache.get(name) if type(name) is str else None
    cdef bytes key = layout.table_key(name) if loaded is None else loaded.key
    owner = storage.cursor.seek(span_of(key), 0, &record)
    if owner is not None and not compare(record.key, span_of(key)) and is_sealed(
        record.key, record.value
    ):
        body = bytes_of(Span(record.value.data + SEAL_SIZE, record.value.size - SEAL_SIZE))
    elif (body := catalog.read_body(storage, name, key)) is None:  # which tells what is wrong
        return None
    packed = setup_of(body)
    if loaded is None or loaded.packed != packed:
        loaded = catalog.load(storage, name, packed, loaded)
    cdef Version version = Version.__new__(Version, loaded, body)
    cdef Contents epoch
    if storage.change_count:  # The record may be one that this writer has upgraded, and may roll back.
        for epoch in version.epochs:
            epoch.is_committed &= epoch.rewrites > 0
    remember(storage, version)
    return version


cpdef save(StorageTransaction storage, Version version):
    if version.is_format_1:
        catalog.upgrade(storage)
    cdef bytes key = version.loaded.key
    storage.put(key, seal(key, version.save(storage) + version.loaded.packed))
    remember(storage, version)


cdef int remember(StorageTransaction storage, Version version) except -1:
    """Keep a table loaded for later transactions, in place of others if need be."""
    loaded, memory = version.loaded, version.memory() // MEMORY_STEP * MEMORY_STEP
    if memory != loaded.counted_memory:  # always so if the table was just loaded
        loaded.counted_memory = memory
        for dropped in storage.cache.put(loaded.name, loaded, loaded.memory + memory):
            if storage.cursor.memo is not None:
                storage.cursor.memo.pop(dropped, None)
    return 0
