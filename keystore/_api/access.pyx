"""The compiled bases of the public mappings: the calls that users make once for each key.

A Python function in between would add a fifth to the time of a lookup.
"""

from types import GenericAlias

from cpython.number cimport PyNumber_Index

from keystore._storage.cursor cimport Cursor
from keystore._storage.handle cimport Handle
from keystore._storage.transaction cimport StorageTransaction
from keystore._support.buffer cimport span_of
from keystore._tables cimport catalog, positions
from keystore._tables.epoch_view cimport ENTRIES
from keystore._tables.lookup cimport lookup
from keystore._tables.scan cimport ITEMS, Scan
from keystore._tables.view cimport TableView, epoch_of
from keystore._txn.state cimport TransactionState
from keystore._txn.table cimport RawTable, position

from keystore._errors import CorruptionError, InvalidError
from keystore._tables import layout

cdef enum:
    KEYS_AT_ONCE = 1024

cdef object MISSING = object()
cdef object ExpiringTable = None, live_value = None  # imported for the first table with a ttl


cdef int import_expiry() except -1:
    global ExpiringTable, live_value
    from keystore._expiry import table
    live_value, ExpiringTable = table.live_value, table.ExpiringTable
    return 0


cdef RawTable open_table(TransactionState state, TableView view):
    """Each transaction chooses anew, so a table that is open sees a ttl that another gave it."""
    if view.schema.ttl is None:
        return RawTable.__new__(RawTable, state, view)
    if ExpiringTable is None:
        import_expiry()
    return ExpiringTable(state, view)


cdef inline object find(Cursor cursor, TableView view, bytes key, object default, bint want_value):
    """A lookup outside any transaction."""
    if view.schema.ttl is None:
        return lookup(cursor, view, key, default, want_value)
    if live_value is None:
        import_expiry()
    return live_value(lookup(cursor, view, key, None, True), view, default, want_value)


cdef class Lookups:
    """What a table offers alike in and out of a transaction."""

    @classmethod
    def __class_getitem__(cls, types):
        return GenericAlias(cls, types)

    cdef object _find(self, object key, object default, bint want_value):
        """Without `want_value`, None stands for the value."""
        raise NotImplementedError

    cdef int _write(self, object key, object value, object ttl) except -1:
        """A value of MISSING deletes."""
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

    def put(self, key, value, ttl=None):
        """Set a value. In a table with a `ttl`, the entry may have one of its own.

        That is a number of seconds, a `timedelta`, or `math.inf` for never.
        """
        self._write(key, value, ttl)

    def __setitem__(self, key, value):
        self._write(key, value, None)

    def __delitem__(self, key):
        self._write(key, MISSING, None)


cdef inline int write(RawTable table, object key, object value, object ttl) except -1:
    cdef bytes raw = table.writing().view.schema.keys.pack(key)
    if value is not MISSING:
        table.put(raw, value, ttl)
    elif not table.delete(raw):
        raise KeyError(key)
    return 0


cdef class InTransaction(Lookups):
    """A table within a transaction."""

    cdef readonly RawTable _table
    cdef readonly TransactionState _state
    cdef readonly TableView _view
    cdef readonly object _keys

    def __init__(self, TransactionState state not None, TableView view not None):
        self._start(state, view)

    cdef InTransaction _start(self, TransactionState state, TableView view):
        self._state, self._view, self._keys = state, view, view.schema.keys
        self._table = open_table(state, view)
        return self

    cdef inline RawTable _opened(self):
        if self._table is None:
            raise InvalidError("a transaction comes from a store's transaction()")
        return self._table

    @property
    def _writer(self):
        return self._opened().writer

    cdef object _find(self, object key, object default, bint want_value):
        cdef RawTable table = self._opened()
        return table.find(table.view.schema.keys.pack(key), default, want_value)

    def get_many(self, keys):
        """The values of `keys` in their order, with None where one is missing."""
        cdef RawTable table = self._opened()
        table.check()
        if isinstance(keys, (str, bytes)):
            raise TypeError(f"get_many takes an iterable of keys, not one {type(keys).__name__}")
        if table.writer is not None and (table.writer.buffer or type(keys) not in (list, tuple)):
            return [self._find(key, None, True) for key in keys]  # an iterator could write
        cdef list raw = [], values = []
        for key in keys:
            raw.append(table.view.schema.keys.pack(key))
            if len(raw) == KEYS_AT_ONCE:
                table.find_many(raw, values)
                raw = []
        table.find_many(raw, values)
        return values

    cdef int _write(self, object key, object value, object ttl) except -1:
        return write(self._opened(), key, value, ttl)

    def popitem(self, index=-1):
        """Remove and return the entry at a position in key order: by default, the last."""
        cdef RawTable table = self._opened()
        index = PyNumber_Index(index)
        if index in (0, -1):
            item = table.pop_end(index == -1)
        elif table.count(b"", None):
            item = table.item_at(index)
            write(table, item[0], MISSING, None)
        else:
            item = None
        if item is None:
            raise KeyError("popitem(): the table is empty")
        return item

    def _scan(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one=False):
        return self._opened().scan(low, high, reverse, mode, just_one)

    def _nearest(self, bytes low not None, bytes high, bint reverse):
        return next(self._opened().scan(low, high, reverse, ITEMS, True), None)

    def _count(self, bytes low not None, bytes high):
        return self._opened().count(low, high)

    def _item_at(self, index):
        return self._opened().item_at(index)


cdef class WholeTransaction(InTransaction):
    """Ends a transaction. In Python, Ctrl-C could come as `__exit__` begins, and leave it open."""

    cdef Handle _handle
    cdef bint _is_settled  # whether `commit` or `rollback` was called
    cdef Py_ssize_t _depth  # the number of `with` blocks that it is in

    cpdef commit(self):
        """End the transaction, and make its writes durable. After an `Error`, none was made."""
        cdef TransactionState state = self._opened().state
        state.storage.adopt()  # any thread may commit
        state.storage.cursor.check()
        self._is_settled = True
        try:
            state.commit()
        except CorruptionError as error:
            self._mend(error)
            raise

    cdef int _mend(self, error) except -1:
        if self._handle is not None:
            self._handle.mend(error)
        return 0

    def rollback(self):
        """End the transaction, and discard its writes. Any thread may, and more than once."""
        self._is_settled = True
        self._opened().state.storage.end()

    def __enter__(self):
        cdef StorageTransaction storage = self._opened().state.storage
        try:
            storage.cursor.check()
        except InvalidError:
            raise
        except BaseException:
            storage.end()
            raise
        self._depth += 1
        return self

    def __exit__(self, kind, error, traceback):
        """An error leaves a writer unsettled, so an outer block cannot then seem to commit."""
        cdef StorageTransaction storage = self._opened().state.storage
        self._depth -= 1
        cdef bint is_outermost = self._depth <= 0
        try:
            if kind is None and is_outermost and storage.is_writer and not self._is_settled:
                self.commit()
            elif isinstance(error, CorruptionError):
                self._mend(error)
        finally:
            if is_outermost:
                storage.end()
            elif kind is not None and storage.is_writer:
                storage.end(f"{kind.__name__} left an inner `with`, so the transaction rolled back")


cdef class AutoCommit(Lookups):
    """A table outside any transaction, each of whose reads has a snapshot of its own."""

    cdef public Handle _handle
    cdef public object _name
    cdef public long long _id

    cpdef TableView _own(self, TableView view):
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
        """Begin a transaction of a class that derives from `WholeTransaction`."""
        cdef StorageTransaction storage = self._open_handle().begin(write, timeout)
        cdef TransactionState state
        cdef WholeTransaction txn
        try:
            state = TransactionState.__new__(TransactionState, storage)
            txn = kind.__new__(kind)
            txn._handle = self._handle
            return txn._start(state, self._own(state.find(self._name)))
        except BaseException:
            storage.end()
            raise

    cdef int _write(self, object key, object value, object ttl) except -1:
        cdef StorageTransaction storage = self._open_handle().begin(True)
        cdef TransactionState state
        try:
            state = TransactionState.__new__(TransactionState, storage)
            write(open_table(state, self._own(state.find(self._name))), key, value, ttl)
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
                value = find(cursor, view, raw, default, want_value)
            except Exception as error:
                if cursor.is_current() and not isinstance(error, CorruptionError):
                    raise
            else:
                if cursor.is_current():
                    return value
        try:
            return self._find_as_reader(key, default, want_value)
        except CorruptionError as error:
            if not self._handle.mend(error):
                raise
        return self._find_as_reader(key, default, want_value)

    cdef object _find_as_reader(self, object key, object default, bint want_value):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            view = self._view_in(storage)
            raw = view.schema.keys.pack(key)
            return find(storage.cursor, view, raw, default, want_value)
        finally:
            storage.end()

    def _scan(self, bytes low not None, bytes high, bint reverse, int mode, bint just_one=False):
        cdef Scan scan
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            view = self._view_in(storage)
            if view.schema.ttl is not None:
                return reading(storage, view).scan_and_end(low, high, reverse, mode, just_one)
            scan = Scan.over(storage.cursor, view, low, high, reverse, mode, just_one)
            scan.storage, scan.ends_storage = storage, True
            return scan
        except BaseException:
            storage.end()
            raise

    def _count(self, bytes low not None, bytes high):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            view = self._view_in(storage)
            if view.schema.ttl is not None:
                return reading(storage, view).count(low, high)
            return positions.count(storage.cursor, view, low, high)
        finally:
            storage.end()

    def _item_at(self, index):
        cdef StorageTransaction storage = self._open_handle().begin()
        try:
            view = self._view_in(storage)
            if view.schema.ttl is not None:
                return reading(storage, view).item_at(index)
            return positions.item_at(storage.cursor, view, position(index, view.total(ENTRIES)))
        finally:
            storage.end()


cdef RawTable reading(StorageTransaction storage, TableView view):
    return open_table(TransactionState.__new__(TransactionState, storage), view)
