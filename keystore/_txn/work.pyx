"""The inside of a transaction: its tables, their larger changes, and the commit."""

cimport cython

from keystore._tables cimport record
from keystore._tables.version cimport Version

from keystore._epochs import schedule, sweep
from keystore._errors import Error, InvalidError
from keystore._tables import catalog, layout, ranges
from keystore._tables.staging import Staging
from keystore._tables.state import TableState
from keystore._txn.open_table import failure
from keystore._types.options import DEFAULTS

_HALF_DONE = "another thread or a signal handler called commit() during a write, which rolled back"


@cython.final
cdef class Work:
    """`with work.changing():` must surround whatever changes records."""

    def __cinit__(self, StorageTransaction storage not None):
        self.storage, self._tables, self._tally = storage, {}, Tally.__new__(Tally)

    cpdef require_write(self):
        self.storage.cursor.check()
        if not self.storage.is_writer:
            raise InvalidError("this transaction only reads; begin one with write=True")

    def changing(self):
        self.require_write()
        return _Changing(self.storage, self._tally)

    cpdef OpenTable find(self, object name):
        self.storage.cursor.check()
        table = self._tables.get(name)
        if table is None and (version := record.find(self.storage, name)) is not None:
            table = OpenTable.__new__(OpenTable, self.storage, version, self._tally)
            table = self._tables.setdefault(name, table)
        return table

    def state(self, OpenTable table not None):
        return TableState(self.storage, table.check())

    def table(self, name, options):
        """Find a table, or create it in a write transaction. It must have these options."""
        if table := self.find(name):
            table.version.loaded.require(options)
            return table
        if not self.storage.is_writer:
            if not name:
                raise Error(
                    f"there is no store at {self.storage.path} yet: creating it is under way or "
                    "was cut short; opening it without readonly finishes that"
                )
            raise Error(f"{layout.describe_table(name)} does not exist")
        options = DEFAULTS | options
        snapshots = schedule.untrained(options["key_codec"], options["value_codec"])
        with self.changing():
            version = TableState.create(self.storage, name, options, snapshots).version
            self._tables[name] = table = OpenTable(self.storage, version, self._tally)
        return table

    def table_names(self):
        return [name for name in catalog.names(self.storage) if name]

    def drop(self, name):
        self.require_write()
        table = self.find(name)
        if table is None:
            raise Error(f"{layout.describe_table(name)} does not exist")
        if not name:
            raise InvalidError("the default table cannot be dropped, but it can be cleared")
        with self.changing():
            self.state(table).drop()
            table.mark_dropped()
            del self._tables[name]

    def clear(self, OpenTable table not None):
        state = self.state(table)
        snapshots = schedule.untrained(state.setup.key_codec, state.setup.value_codec)
        with self.changing():
            table.take_pending()
            state.clear(snapshots)

    cpdef flush(self, OpenTable table):
        """Apply a table's buffered writes."""
        if not table.flush_few():
            with self.changing(), self._staging(table) as staged:
                staged.read(table.take_pending().items(), None, None)
                schedule.write(self.state(table), staged)

    def flush_all(self):
        for table in self._tables.values():
            self.flush(table)

    def _staging(self, OpenTable table not None):
        return Staging(self.storage.path, table.version.loaded.setup.value_codec != "none")

    def update(self, OpenTable table not None, pairs):
        self.require_write()
        route = table.check().route
        with self._staging(table) as staged:
            staged.read(pairs, route.keys, route.values)  # if this raises, nothing has changed
            state = self.state(table)
            self.flush(table)
            with self.changing():
                table.take_pending()
                return schedule.write(state, staged)

    def delete_range(self, OpenTable table not None, low, high):
        state = self.state(table)
        self.flush(table)
        with self.changing():
            table.take_pending()
            deleted = ranges.delete(state, low, high)
            schedule.keep_up(state)
            return deleted

    cpdef commit(self):
        cdef StorageTransaction storage = self.storage
        if not storage.is_writer:
            storage.end()
            return
        storage.cursor.check()
        cdef list changed = []
        cdef bint is_behind = False
        cdef OpenTable table
        cdef Version version
        if self._tally.changing:
            storage.end(_HALF_DONE)
            raise InvalidError(_HALF_DONE)
        self._tally.changing += 1  # for good, as the transaction ends here
        try:
            for table in self._tables.values():
                self.flush(table)
                if table.version.dirty:
                    if may_owe_upkeep(table.version):
                        state = TableState(storage, table.version)
                        schedule.keep_up(state)
                        is_behind |= sweep.keep_up(state)
                    record.save(storage, table.version)
                    changed.append(table.version)
            if is_behind:
                storage.commit_and_continue()
            else:
                storage.commit()
        except BaseException as error:
            storage.end(failure(type(error)))
            raise
        try:
            for version in changed:
                version.committed()
            if is_behind:
                sweep.catch_up([TableState(storage, version) for version in changed])
        except (Error, MemoryError):
            pass  # The commit stands. A later write meets what stopped the sweep, and reports it.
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


cdef bint may_owe_upkeep(Version version) except -1:
    """Most small commits only add to the log. One in a stride looks after the upkeep for all."""
    return (
        version.old is not None or not version.new.is_committed
        or version.new.log.strides(sweep.STRIDE) > 0
    )


cdef class _Changing:
    """Rolls the transaction back if a change stops half way."""

    cdef StorageTransaction _storage
    cdef Tally _tally

    def __init__(self, storage, tally):
        self._storage, self._tally = storage, tally

    def __enter__(self):
        self._tally.changing += 1

    def __exit__(self, kind, *rest):
        self._tally.changing -= 1
        if kind is not None:
            self._storage.end(failure(kind))
