"""The compiled bases of the public mappings: the calls that users make once for each key.

A Python function in between would add a fifth to the time of a lookup.
"""

from types import GenericAlias

from keystore._storage.cursor cimport Cursor
from keystore._storage.handle cimport Handle
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport span_of
from keystore._tables cimport catalog, positions
from keystore._tables.epoch_view cimport ENTRIES
from keystore._tables.lookup cimport lookup, lookup_many
from keystore._tables.scan cimport ITEMS, Scan
from keystore._tables.view cimport TableView, epoch_of
from keystore._tables.writer cimport TableWriter
from keystore._txn.state cimport TransactionState

from keystore._errors import InvalidError
from keystore._tables import layout
from keystore._txn.writer_scan import WriterScan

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

    cdef readonly TransactionState _state
    cdef readonly TableView _view
    cdef readonly TableWriter _writer  # None in a read transaction
    cdef readonly object _keys
    cdef Cursor _cursor

    def __init__(self, TransactionState state not None, TableView view not None):
        self._state, self._view, self._keys = state, view, view.schema.keys
        self._writer, self._cursor = state.writers.get(view.schema.name), state.storage.cursor

    cdef inline TableView _check(self):
        if self._view is None:
            raise InvalidError("a transaction comes from a store's transaction()")
        if self._writer is None:
            self._cursor.check()
        else:
            self._writer.check()
        return self._view

    cpdef TableWriter _writing(self):
        """The table's writer. Raise if there is none, or if it cannot be used now."""
        self._check()
        if self._writer is None:
            self._state.require_write()
        return self._writer

    cdef inline TableView _flushed(self):
        """The table with its buffered writes applied, where scans and counts see them."""
        cdef TableView view = self._check()
        if self._writer is not None:
            self._state.flush(self._writer)
        return view

    cdef object _find(self, object key, object default, bint want_value):
        cdef TableView view = self._check()
        cdef bytes raw = view.schema.keys.pack(key)
        if self._writer is not None and self._writer.buffer:
            value = self._writer.buffer.get(raw, MISSING)
            if value is None:
                return default
            if value is not MISSING:
                return view.schema.values.unpack(value) if want_value else None
        return lookup(self._cursor, view, raw, default, want_value)

    def get_many(self, keys):
        """The values of `keys` in their order, with None where one is missing."""
        cdef TableView view = self._check()
        if isinstance(keys, (str, bytes)):
            raise TypeError(f"get_many takes an iterable of keys, not one {type(keys).__name__}")
        if self._writer is not None and (self._writer.buffer or type(keys) not in (list, tuple)):
            return [self._find(key, None, True) for key in keys]  # an iterator could write
        cdef list raw = [], values = []
        for key in keys:
            raw.append(view.schema.keys.pack(key))
            if len(raw) == KEYS_AT_ONCE:
                lookup_many(self._cursor, self._check(), raw, values)
                raw = []
        lookup_many(self._cursor, self._check(), raw, values)
        return values

    def __setitem__(self, key, value):
        cdef TableWriter table = InTransaction._writing(self)
        schema = table.view.schema
        self._state.put(table, schema.keys.pack(key), schema.values.pack(value))

    def __delitem__(self, key):
        cdef TableWriter table = InTransaction._writing(self)
        if self._find(key, MISSING, False) is MISSING:
            raise KeyError(key)
        self._state.put(table, table.view.schema.keys.pack(key), None)

    def popitem(self):
        """Remove and return the entry with the greatest key."""
        self._check()
        cdef TableWriter table = self._writer
        cdef Scan scan = None
        if table is not None:
            scan, table.popping = table.popping, None
        if scan is None:
            scan = Scan.over(self._cursor, self._flushed(), b"", None, True, ITEMS, True)
        for item in scan:
            self._state.put(InTransaction._writing(self), scan.last_key(), None)
            if table.buffer:  # or else it was flushed, and the pages have changed
                table.popping = scan
            return item
        raise KeyError("popitem(): the table is empty")

    def _scan(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one=False):
        self._check()
        if self._writer is not None and not just_one:
            return WriterScan(self._state, self._writer, low, high, reverse, mode)
        scan = Scan.over(self._cursor, self._flushed(), low, high, reverse, mode, just_one)
        scan.storage = self._state.storage
        return scan

    def _nearest(self, bytes low not None, bytes high, bint reverse):
        return next(Scan.over(self._cursor, self._flushed(), low, high, reverse, ITEMS, True), None)

    def _count(self, bytes low not None, bytes high):
        return positions.count(self._cursor, self._flushed(), low, high)

    def _item_at(self, index):
        return item_at(self._cursor, self._flushed(), index)


cdef object item_at(Cursor cursor, TableView view, object index):
    entries = view.total(ENTRIES)
    if not -entries <= index < entries:
        raise IndexError(f"no position {index} in a table of {entries:,} entries")
    return positions.item_at(cursor, view, index % entries)


cdef class AutoCommit(Lookups):
    """A table outside any transaction, each of whose reads has a snapshot of its own."""

    cdef public Handle _handle
    cdef public object _name
    cdef public long long _id

    cdef TableView _own(self, TableView view):
        """Raise unless what was found under this table's name is this table."""
        if view is None or view.schema.id != self._id:
            raise InvalidError(f"{layout.describe_table(self._name)} has been dropped")
        return view

    cdef inline Handle _open_handle(self):
        if self._handle is None:
            raise InvalidError("a table comes from keystore.open, or from a store's table()")
        return self._handle

    def _open(self, TransactionState state not None):
        """This table's writer within a write transaction."""
        self._own(state.find(self._name))
        return state.writer(self._name)

    def _begin(self, kind, bint write, timeout):
        """Begin a transaction of a class that derives from `InTransaction`."""
        cdef StorageTransaction storage = self._open_handle().begin(write, timeout)
        try:
            state = TransactionState.__new__(TransactionState, storage)
            return kind(state, self._own(state.find(self._name)))
        except BaseException:
            storage.end()
            raise

    def __setitem__(self, key, value):
        self._write(key, value, False)

    def __delitem__(self, key):
        self._write(key, None, True)

    cdef int _write(self, object key, object value, bint delete) except -1:
        cdef StorageTransaction storage = self._open_handle().begin(True)
        cdef TransactionState state
        try:
            state = TransactionState.__new__(TransactionState, storage)
            table = InTransaction(state, self._own(state.find(self._name)))
            if delete:
                del table[key]
            else:
                table[key] = value
            state.commit()
        finally:
            storage.end()
        return 0

    cdef TableView _view_in(self, StorageTransaction storage):
        return self._own(catalog.find(storage, self._name))

    cdef object _find(self, object key, object default, bint want_value):
        """First try the newest commit without registering as its reader.

        Its pages stay as they are for as long as it is the newest. If it no longer is afterwards,
        whatever came of the lookup is dropped. Only what real readers have loaded is used.
        """
        cdef Cursor cursor = self._open_handle().peek()
        cdef TableView view = None if cursor is None else cursor.memo.get(self._name)
        cdef bytes raw = None
        if view is not None and view.schema.id == self._id:
            raw = view.schema.keys.pack(key)
        if raw is not None and epoch_of(view, span_of(raw)).log.is_read():
            try:
                value = lookup(cursor, view, raw, default, want_value)
            except Exception:
                if cursor.is_current():
                    raise
            else:
                if cursor.is_current():
                    return value
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            view = self._view_in(storage)
            raw = view.schema.keys.pack(key)
            return lookup(storage.cursor, view, raw, default, want_value)
        finally:
            storage.end()

    def _scan(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one=False):
        cdef Scan scan
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            view = self._view_in(storage)
            scan = Scan.over(storage.cursor, view, low, high, reverse, mode, just_one)
            scan.storage, scan.ends_storage = storage, True
            return scan
        except BaseException:
            storage.end()
            raise

    def _count(self, bytes low not None, bytes high):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            return positions.count(storage.cursor, self._view_in(storage), low, high)
        finally:
            storage.end()

    def _item_at(self, index):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            return item_at(storage.cursor, self._view_in(storage), index)
        finally:
            storage.end()
