"""The inside of a transaction. Each write goes down to its table from here, and so does upkeep."""

from libc.stdint cimport int64_t

cimport cython

from keystore._blocks.entries cimport DELETED, INLINE, LARGE, Entries, push
from keystore._support.buffer cimport span_of
from keystore._tables cimport catalog
from keystore._tables.epoch_view cimport ENTRIES

from keystore._errors import CorruptionError, InvalidError, StoreNotFoundError, TableNotFoundError
from keystore._tables import epoch_view, layout, lifecycle, ranges
from keystore._tables.catalog import names
from keystore._txn.staging import Staging
from keystore._types.options import DEFAULTS
from keystore._upkeep import reclaim, review, schedule, sweep

BUFFER_BYTES = 64 << 20  # of single writes, over all tables, before they are applied

cdef enum:
    FEW = 8  # buffered writes that are applied without staging, even in an empty table
    FEW_BYTES = 1 << 20
    LONG_VALUE = 1024
    LOOKS = 64  # at whether a review is due, in the time that it takes to replace a whole table

_HALF_DONE = "another thread or a signal handler called commit() during a write, which rolled back"


@cython.final
cdef class TransactionState:
    """`with state.changing():` must surround whatever changes records."""

    def __cinit__(self, StorageTransaction storage not None):
        self.storage, self.writers = storage, {}

    cpdef require_write(self):
        self.storage.cursor.check()
        if not self.storage.is_writer:
            raise InvalidError("this transaction only reads; begin one with write=True")

    def changing(self):
        self.require_write()
        return Changing(self)

    cpdef TableView find(self, object name):
        self.storage.cursor.check()
        cdef TableWriter table = self.writers.get(name)
        if table is None:
            view = catalog.find(self.storage, name)
            if view is None or not self.storage.is_writer:
                return view
            table = TableWriter.__new__(TableWriter, self.storage, view)
            table = self.writers.setdefault(name, table)
        return table.view

    def writer(self, name):
        """Of a table in a write transaction, or None if there is no such table."""
        return None if self.find(name) is None else self.writers[name]

    def table(self, name, options):
        """Find a table, or create it in a write transaction. It must have these options."""
        require_public(name)
        if view := self.find(name):
            view.schema.require(options)
            return view
        if not self.storage.is_writer:
            if not name:
                raise StoreNotFoundError(
                    f"there is no store at {self.storage.path} yet: creating it is under way or "
                    "was cut short; opening it without readonly finishes that"
                )
            raise TableNotFoundError(f"{layout.describe_table(name)} does not exist")
        return self.create(name, options)

    def create(self, name, options):
        options = DEFAULTS | options
        snapshots = review.untrained(options["key_codec"], options["value_codec"])
        with self.changing():
            table = lifecycle.create(self.storage, str.__str__(name), options, snapshots)
            self.writers[name] = table
        return table.view

    def table_names(self):
        return [name for name in names(self.storage) if name and not layout.is_index(name)]

    def drop(self, name):
        self.require_write()
        require_public(name)
        if self.find(name) is None:
            raise TableNotFoundError(f"{layout.describe_table(name)} does not exist")
        if not name:
            raise InvalidError("the default table cannot be dropped, but it can be cleared")
        with self.changing():
            self._drop(name)
            self.drop_index(name)

    def drop_index(self, name):
        """Of a table's deadlines, if it has one."""
        if self.find(layout.DEADLINES + name) is not None:
            self._drop(layout.DEADLINES + name)

    def _drop(self, name):
        table = self.writers[name]
        with self.changing():
            self._take_buffer(table)
            self.storage.will_free_space()
            lifecycle.drop(table)
            del self.writers[name]

    def clear(self, TableWriter table not None):
        fields = table.view.schema.fields
        snapshots = review.untrained(fields["key_codec"], fields["value_codec"])
        with self.changing():
            self._take_buffer(table)
            self.storage.will_free_space()
            lifecycle.clear(table, snapshots)

    cdef int put(self, TableWriter table, bytes key, bytes value) except -1:
        """Buffer one write. A value of None deletes."""
        self._buffer_bytes += table.put(key, value)
        if self._buffer_bytes > BUFFER_BYTES:
            for table in self.writers.values():
                self.flush(table)
        return 0

    cdef dict _take_buffer(self, TableWriter table):
        self._buffer_bytes -= table.buffer_bytes
        return table.take_buffer()

    cpdef flush(self, TableWriter table):
        """Apply a table's buffered writes."""
        cdef Py_ssize_t count = len(table.buffer), quarter = table.view.total(ENTRIES) // 4
        if not count:
            return
        self._changes_under_way += 1  # as `changing` does, without its cost
        try:
            if table.buffer_bytes <= FEW_BYTES and (
                count <= max(<Py_ssize_t>FEW, quarter) or not may_train_first(table)
            ):
                buffer = self._take_buffer(table)
                table.write(in_order(table, buffer), 0, count, buffer.get, count > quarter)
                return
            with self.staging(table) as staged:
                staged.read(self._take_buffer(table).items(), None, None)
                write_staged(table, staged)
        except BaseException as error:
            self.storage.end(failure(type(error)))
            raise
        finally:
            self._changes_under_way -= 1

    cdef int fail(self, error) except -1:
        """End the transaction, as a change has stopped half way."""
        self.storage.end(failure(type(error)))
        return 0

    def staging(self, TableWriter table):
        """A place to sort a large write to `table`. With None, its values are not sampled."""
        is_coded = table is not None and table.view.schema.fields["value_codec"] != "none"
        return Staging(self.storage, is_coded)

    def update(self, TableWriter table not None, pairs):
        """Return the number of distinct keys."""
        with self.staging(table) as staged:
            # If this raises, nothing has changed. The pairs' iterator may use the transaction.
            staged.read(pairs, table.view.schema.keys, table.view.schema.values)
            return self.apply(table, staged)

    def apply(self, TableWriter table not None, staged):
        """Write what was staged, and return the number of distinct keys."""
        table.check()
        self.flush(table)
        with self.changing():
            self._take_buffer(table)
            return write_staged(table, staged)

    def delete_range(self, TableWriter table not None, low, high):
        self.flush(table)
        with self.changing():
            self._take_buffer(table)
            self.storage.will_free_space()
            if (deleted := ranges.delete_if_short(table, low, high)) is not None:
                return deleted
            savepoint, before = table.savepoint(), table.view.entries
            try:
                return ranges.delete(table, low, high)
            except CorruptionError:
                table.go_back(savepoint)
            if low or high is not None:
                from keystore._txn import repair  # here, as few programs ever need it

                repair.delete_range(table, low, high)
            else:  # which needs no part of the table to be readable, not even its log
                self.clear(table)
            return before - table.view.entries

    cpdef commit(self):
        cdef StorageTransaction storage = self.storage
        if not storage.is_writer:
            storage.end()
            return
        storage.cursor.check()
        cdef list changed = []
        cdef bint is_behind = False
        cdef TableWriter table
        if self._changes_under_way:
            storage.end(_HALF_DONE)
            raise InvalidError(_HALF_DONE)
        self._changes_under_way += 1  # for good, as the transaction ends here
        try:
            for table in self.writers.values():
                self.flush(table)
                if table.dirty:
                    if only_makes_room(table):
                        is_behind |= reclaim.is_due(table)
                    elif may_owe_upkeep(table):
                        is_behind |= schedule.keep_up(table)
                    table.save()
                    changed.append(table)
            if is_behind:
                storage.commit_and_continue()
            else:
                storage.commit()
        except BaseException as error:
            storage.end(failure(type(error)))
            raise
        try:
            for table in changed:
                table.committed()
            if is_behind:
                schedule.catch_up(changed)
        finally:
            storage.end()

    def __enter__(self):
        return self

    def __exit__(self, kind, *rest):
        try:
            if kind is None:
                self.commit()
        finally:
            self.storage.end()


cdef int require_public(object name) except -1:
    if isinstance(name, str) and layout.is_index(name):
        raise InvalidError(f"the names that start with {layout.DEADLINES!r} are reserved")
    return 0


cdef Entries in_order(TableWriter table, dict buffer):
    """A long value is not copied. It is marked as large, and its key stands in for it."""
    cdef Entries raw = Entries.__new__(Entries)
    cdef bytes key, value
    for key, value in buffer.items():
        if value is None:
            push(raw, span_of(key), span_of(b""), DELETED, len(key))
        elif len(value) > LONG_VALUE:
            push(raw, span_of(key), span_of(key), LARGE, len(key))
            table.unpaid_bytes += len(value)
        else:
            push(raw, span_of(key), span_of(value), INLINE, len(key))
    raw.sort()
    return raw


cdef bint may_train_first(TableWriter table) except -1:
    """Whether the buffer's writes may get a model of their own, and must therefore be staged."""
    cdef Py_ssize_t puts = 0, key_bytes = 0, value_bytes = 0
    for key, value in table.buffer.items():
        if value is not None:
            puts += 1
            key_bytes += len(<bytes>key) + 1
            value_bytes += len(<bytes>value)
    return puts > 0 and schedule.trains_first(table.view, puts, key_bytes, key_bytes + value_bytes)


cdef Py_ssize_t write_staged(TableWriter table, staged) except -1:
    """Apply a write of any size, and return how many keys it had."""
    cdef Py_ssize_t keys = 0
    # A write that would change most pages anyway gains nothing by waiting in the log.
    directly = staged.changes > min(table.view.total(ENTRIES) // 4, epoch_view.MAX_WAITING)
    table.storage.expect(staged.size)
    with schedule.large_write(table, staged.puts, staged.key_bytes, staged.size, staged.sample):
        for entries, low, high in staged.batches():
            table.write(entries, low, high, staged.fetch, directly)
            keys += high - low
    return keys


cdef bint may_owe_upkeep(TableWriter table) except -1:
    """Even an upkeep with nothing to do has a cost, so small commits share it.

    Of the writes that go to the log, one in each STRIDE runs the upkeep. Those that go straight to
    the pages run it while a job is under way, and whenever a further share of the table is new.
    """
    cdef TableView view = table.view
    if view.old is not None or view.new.log.strides(sweep.STRIDE):
        return True
    if view.new.is_committed:
        return False
    cdef int64_t share = min(view.reviewed_entries, view.total(ENTRIES)) // LOOKS + 1
    return view.review_starts or view.heap_size or view.changed % share < table.unpaid_keys


cdef bint only_makes_room(TableWriter table) except -1:
    """A delete on a full disk leaves all other upkeep to later writes, as it might not fit."""
    return table.storage.must_save_space() and table.view.new.log.strides(1) == 0


cdef str failure(kind):
    """Why a transaction has ended: a change that stops half way leaves nothing to build on."""
    return f"the transaction failed with {kind.__name__}, and was rolled back"


cdef class Changing:
    """Rolls the transaction back if a change stops half way."""

    cdef TransactionState _state

    def __init__(self, state):
        self._state = state

    def __enter__(self):
        self._state._changes_under_way += 1

    def __exit__(self, kind, *rest):
        self._state._changes_under_way -= 1
        if kind is not None:
            self._state.storage.end(failure(kind))
