"""The compiled bases of the public mappings: the calls that users make once for each key.

A Python function in between would add a fifth to the time of a lookup.
"""

from types import GenericAlias

from keystore._storage.cursor cimport Cursor
from keystore._storage.handle cimport Handle
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport span_of
from keystore._tables cimport positions, record
from keystore._tables.contents cimport ENTRIES
from keystore._tables.lookup cimport lookup, lookup_many
from keystore._tables.scan cimport ITEMS, Scan
from keystore._tables.version cimport Version, epoch_of
from keystore._txn.open_table cimport OpenTable
from keystore._txn.work cimport Work

from keystore._errors import InvalidError
from keystore._tables import layout
from keystore._txn.writer_scan import WriterScan

BUFFER_BYTES = 64 << 20  # of single writes, over all tables, before they are applied

cdef enum:
    KEYS_AT_ONCE = 1024

cdef object MISSING = object()


cdef class Lookups:
    """What a table offers alike in and out of a transaction."""

    @classmethod
    def __class_getitem__(cls, types):
        return GenericAlias(cls, types)

    cdef object _find(self, object key, object default, bint want_value):
        """Without `want_value`, None stands for the value."""
        raise NotImplementedError

    def get(self, key, default=None):
        """The value of `key`, or `default`. One search, O(log n), and no key is decoded."""
        return self._find(key, default, True)

    def __getitem__(self, key):
        value = self._find(key, MISSING, True)
        if value is MISSING:
            raise KeyError(key)
        return value

    def __contains__(self, key):
        return self._find(key, MISSING, False) is not MISSING


cdef class InTransaction(Lookups):
    """A table within a transaction."""

    cdef readonly Work _work
    cdef readonly OpenTable _table
    cdef readonly object _keys

    def __init__(self, Work work not None, OpenTable table not None):
        self._work, self._table, self._keys = work, table, table.version.route.keys

    cdef inline Version _check(self):
        if self._table is None:
            raise InvalidError("a transaction comes from a store's transaction()")
        return self._table.check()

    cdef object _find(self, object key, object default, bint want_value):
        cdef bytes raw = self._check().route.keys.pack(key)
        return self._table.find(raw, default, want_value)

    def get_many(self, keys):
        """The values of `keys` in their order, with None where one is missing."""
        cdef Version version = self._check()
        if isinstance(keys, (str, bytes)):
            raise TypeError(f"get_many takes an iterable of keys, not one {type(keys).__name__}")
        if self._table.writes and (self._table.pending or type(keys) not in (list, tuple)):
            return [self._find(key, None, True) for key in keys]  # an iterator could write
        cdef list raw = [], values = []
        for key in keys:
            raw.append(version.route.keys.pack(key))
            if len(raw) == KEYS_AT_ONCE:
                lookup_many(self._table.cursor, self._check(), raw, values)
                raw = []
        lookup_many(self._table.cursor, self._check(), raw, values)
        return values

    cdef inline Version _check_writer(self):
        cdef Version version = self._check()
        if not self._table.writes:
            self._work.require_write()
        return version

    cdef int _buffer(self, bytes key, bytes value) except -1:
        self._table.put(key, value)
        if self._table.tally.size > BUFFER_BYTES:
            self._work.flush_all()
        return 0

    def __setitem__(self, key, value):
        cdef Version version = self._check_writer()
        self._buffer(version.route.keys.pack(key), version.route.values.pack(value))

    def __delitem__(self, key):
        cdef bytes raw = self._check_writer().route.keys.pack(key)
        if self._table.find(raw, MISSING, False) is MISSING:
            raise KeyError(key)
        self._buffer(raw, None)

    def popitem(self):
        """Remove and return the entry with the greatest key."""
        self._check()
        cdef Scan scan = self._table.popping
        if scan is None:
            scan = Scan.over(self._table.cursor, self._flushed(), b"", None, True, ITEMS, True)
        self._table.popping = None
        for item in scan:
            self._check_writer()
            self._buffer(scan.last_key(), None)
            if self._table.pending:  # or else it was flushed, and the pages have changed
                self._table.popping = scan
            return item
        raise KeyError("popitem(): the table is empty")

    cdef inline Version _flushed(self):
        """The table with its buffered writes applied, where scans and counts see them."""
        cdef Version version = self._check()
        if not self._table.flush_few():
            self._work.flush(self._table)
        return version

    def _scan(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one=False):
        cdef Version version = self._check()
        if self._table.writes and not just_one:
            return WriterScan(self._work, self._table, low, high, reverse, mode)
        self._flushed()
        cdef Scan scan = Scan.over(self._table.cursor, version, low, high, reverse, mode, just_one)
        scan.storage = self._table.storage
        return scan

    def _nearest(self, bytes low not None, bytes high, bint reverse):
        cdef Version version = self._flushed()
        return next(Scan.over(self._table.cursor, version, low, high, reverse, ITEMS, True), None)

    def _count(self, bytes low not None, bytes high):
        cdef Version version = self._flushed()
        return positions.count(self._table.cursor, version, low, high)

    def _item_at(self, index):
        cdef Version version = self._flushed()
        return item_at(self._table.cursor, version, index)


cdef object item_at(Cursor cursor, Version version, object index):
    entries = version.total(ENTRIES)
    if not -entries <= index < entries:
        raise IndexError(f"no position {index} in a table of {entries:,} entries")
    return positions.item_at(cursor, version, index % entries)


cdef class Direct(Lookups):
    """A table outside any transaction, each of whose reads has a snapshot of its own."""

    cdef public Handle _handle
    cdef public object _name
    cdef public long long _id

    cdef Version _own(self, Version version):
        """Raise unless what was found under this table's name is this table."""
        if version is None or version.id != self._id:
            raise InvalidError(f"{layout.describe_table(self._name)} has been dropped")
        return version

    cdef inline Handle _open_handle(self):
        if self._handle is None:
            raise InvalidError("a table comes from keystore.open, or from a store's table()")
        return self._handle

    cpdef OpenTable _open(self, Work work):
        cdef OpenTable table = work.find(self._name)
        self._own(None if table is None else table.version)
        return table

    def _begin(self, kind, bint write, timeout):
        """Begin a transaction of a class that derives from `InTransaction`."""
        cdef StorageTransaction storage = self._open_handle().begin(write, timeout)
        try:
            work = Work.__new__(Work, storage)
            return kind(work, self._open(work))
        except BaseException:
            storage.end()
            raise

    def __setitem__(self, key, value):
        self._write(key, value, False)

    def __delitem__(self, key):
        self._write(key, None, True)

    cdef int _write(self, object key, object value, bint delete) except -1:
        cdef StorageTransaction storage = self._open_handle().begin(True)
        cdef Work work
        try:
            work = Work.__new__(Work, storage)
            table = InTransaction(work, self._open(work))
            if delete:
                del table[key]
            else:
                table[key] = value
            work.commit()
        finally:
            storage.end()
        return 0

    cdef Version _version(self, StorageTransaction storage):
        return self._own(record.find(storage, self._name))

    cdef object _find(self, object key, object default, bint want_value):
        """First try the newest commit without registering as its reader.

        Its pages stay as they are for as long as it is the newest. If it no longer is afterwards,
        whatever came of the lookup is dropped. Only what real readers have loaded is used.
        """
        cdef Cursor cursor = self._open_handle().peek()
        cdef Version version = None if cursor is None else cursor.memo.get(self._name)
        cdef bytes raw = None
        if version is not None and version.id == self._id:
            raw = version.route.keys.pack(key)
        if raw is not None and epoch_of(version, span_of(raw)).log.is_read():
            try:
                value = lookup(cursor, version, raw, default, want_value)
            except Exception:
                if cursor.is_current():
                    raise
            else:
                if cursor.is_current():
                    return value
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            version = self._version(storage)
            raw = version.route.keys.pack(key)
            return lookup(storage.cursor, version, raw, default, want_value)
        finally:
            storage.end()

    def _scan(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one=False):
        cdef Scan scan
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            version = self._version(storage)
            scan = Scan.over(storage.cursor, version, low, high, reverse, mode, just_one)
            scan.storage, scan.ends_storage = storage, True
            return scan
        except BaseException:
            storage.end()
            raise

    def _count(self, bytes low not None, bytes high):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            return positions.count(storage.cursor, self._version(storage), low, high)
        finally:
            storage.end()

    def _item_at(self, index):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            return item_at(storage.cursor, self._version(storage), index)
        finally:
            storage.end()
