"""One table in one transaction, key by key: lookups, and the buffer of writes that they see."""

from types import GenericAlias

cimport cython

from keystore._blocks.block cimport Found
from keystore._storage.cursor cimport Cursor
from keystore._blocks.entries cimport DELETED, INLINE, LARGE, MAX_INLINE, Entries, push
from keystore._tables.route cimport Home, Route
from keystore._types.converter cimport Converter
from keystore._support.buffer cimport Buffer, compare, contents, span_of

from keystore._errors import InvalidError

cdef enum:
    ENTRY_OVERHEAD = 130  # bytes that a dict and two bytes objects spend on an entry

cdef object MISSING = object()


@cython.final
cdef class Lookup:
    cdef Cursor _cursor
    cdef Buffer _code  # None while a lookup uses it, since another thread may come meanwhile
    cdef public Route route  # None once the table is dropped
    cdef readonly dict pending  # raw key -> raw value, or None for a deletion
    cdef readonly Py_ssize_t pending_bytes
    cdef readonly bytes lowest, highest  # of the pending keys

    def __cinit__(self, Cursor cursor not None, Route route not None):
        self._cursor, self.route = cursor, route
        self.pending = {}

    cpdef Route live_route(self):
        self._cursor.check()
        if self.route is None:
            raise InvalidError("the table has been dropped")
        return self.route

    cdef object _find(self, object key, object default, bint want_value):
        cdef Route route = self.live_route()
        cdef bytes raw = route.keys.pack(key)
        if self.pending:
            value = self.pending.get(raw, MISSING)
            if value is None:
                return default
            if value is not MISSING:
                return route.values.unpack(value) if want_value else None
        cdef Home home = route.home(span_of(raw))
        cdef Buffer code = self._code if self._code is not None else Buffer.__new__(Buffer)
        cdef Found found
        self._code = None
        code.size = 0
        home.kernel.encode_into(span_of(raw), code, False)
        block = home.run.lookup(self._cursor, contents(code), &found)
        self._code = code
        if not found.exact:
            return default
        value = home.value(self._cursor, found.value, found.kind, route.values) if want_value else None
        del block  # `found` pointed into it
        return value

    def get(self, key, default, bint want_value=True):
        """Without `want_value`, None stands for the value."""
        return self._find(key, default, want_value)

    def contains(self, key):
        return self._find(key, MISSING, False) is not MISSING

    def put(self, key, value):
        cdef Route route = self.live_route()
        self._buffer(route.keys.pack(key), route.values.pack(value))

    def delete(self, key):
        self._buffer(self.live_route().keys.pack(key), None)

    cdef int _buffer(self, bytes key, bytes value) except -1:
        if not self.pending:
            self.lowest = self.highest = key
        elif compare(span_of(key), span_of(self.highest)) > 0:
            self.highest = key
        elif compare(span_of(key), span_of(self.lowest)) < 0:
            self.lowest = key
        self.pending[key] = value
        self.pending_bytes += ENTRY_OVERHEAD + len(key) + (0 if value is None else len(value))
        return 0

    def take_pending(self):
        pending, self.pending, self.pending_bytes = self.pending, {}, 0
        return pending


cdef class Lookups:
    """The base of a table in a transaction. Compiled, because a Python call would cost a fifth."""

    cdef public Lookup _lookup

    @classmethod
    def __class_getitem__(cls, types):
        return GenericAlias(cls, types)

    cdef inline Lookup _open(self):
        if self._lookup is None:
            raise InvalidError("a transaction comes from a store's transaction()")
        return self._lookup

    def get(self, key, default=None):
        """The value of `key`, or `default`. One search, O(log n), and no key is decoded."""
        return self._open()._find(key, default, True)

    def __getitem__(self, key):
        value = self._open()._find(key, MISSING, True)
        if value is MISSING:
            raise KeyError(key)
        return value

    def __contains__(self, key):
        return self._open()._find(key, MISSING, False) is not MISSING

    def get_many(self, keys):
        """The values of `keys` in their order, with None where one is missing."""
        cdef Lookup lookup = self._open()
        lookup.live_route()
        if isinstance(keys, (str, bytes)):
            raise TypeError(f"get_many takes an iterable of keys, not one {type(keys).__name__}")
        return [lookup._find(key, None, True) for key in keys]


def collect(pairs, Entries out not None, Py_ssize_t memory, Converter keys, Converter values, hold):
    """Add pairs to `out` until it takes `memory` bytes. Return whether more may be left.

    Without converters the pairs are bytes already, and a value of None deletes. `hold` takes a
    large value, and gives a short stand-in.
    """
    cdef bytes key, value
    cdef int kind
    for given_key, given_value in pairs:
        if keys is None:
            key, value = given_key, given_value
        else:
            key, value = keys.pack(given_key), values.pack(given_value)
        kind = INLINE
        if value is None:
            kind, value = DELETED, b""
        elif len(value) > MAX_INLINE:
            kind, value = LARGE, hold(value)
        push(out, span_of(key), span_of(value), kind, len(key))
        if out.arena.size + 80 * out.count >= memory:  # 80 bytes an entry to index and sort it
            return True
    return False
