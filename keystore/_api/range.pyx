"""A range of keys, as a lazy view. Compiled, as Python calls would slow a short scan."""

from types import GenericAlias

from keystore._types.converter cimport Converter

from keystore._tables.scan import ITEMS, KEYS, VALUES
from keystore._types.options import prefix_range


cdef class CompiledRange:
    cdef object _source
    cdef Converter _keys
    cdef bytes _start, _stop, _prefix  # as they were given, packed
    cdef bytes _low, _high  # together they select the raw keys with low <= key < high
    cdef bint _reverse, _include_start, _include_stop

    def __cinit__(
        self, source, start, stop, prefix, bint reverse, bint include_start, bint include_stop
    ):
        self._source, self._keys, self._reverse = source, source._keys, reverse
        self._include_start, self._include_stop = include_start, include_stop
        self._low = b""
        if prefix is not None:
            self._low, self._high = prefix_range(self._keys, prefix)
            self._prefix = self._low
        # Between a byte string and itself with a zero byte added lies no other.
        if start is not None:
            self._start = self._keys.pack_unlimited(start)
            self._low = max(self._low, self._start if include_start else self._start + b"\0")
        if stop is not None:
            self._stop = self._keys.pack_unlimited(stop)
            bound = self._stop + b"\0" if include_stop else self._stop
            self._high = bound if self._high is None else min(self._high, bound)

    @classmethod
    def __class_getitem__(cls, types):
        return GenericAlias(cls, types)

    def keys(self):
        """No value is decoded."""
        return self._source._scan(self._low, self._high, self._reverse, KEYS)

    def values(self):
        """No key is decoded."""
        return self._source._scan(self._low, self._high, self._reverse, VALUES)

    def items(self):
        return self._source._scan(self._low, self._high, self._reverse, ITEMS)

    def count(self):
        """The number of entries. O(log n) once warm."""
        return self._source._count(self._low, self._high)

    def delete(self):
        """Delete the entries atomically, and return how many there were."""
        return self._source._delete(self._low, self._high)

    def __iter__(self):
        return self.keys()

    def __reversed__(self):
        return self._source._scan(self._low, self._high, not self._reverse, KEYS)

    def __contains__(self, key):
        raw = self._keys.pack(key)
        return self._low <= raw and (self._high is None or raw < self._high) and key in self._source

    def __bool__(self):
        return next(self._source._scan(self._low, self._high, False, KEYS, True), None) is not None

    def __repr__(self):
        bounds = {"start": self._start, "stop": self._stop, "prefix": self._prefix}
        given = [
            f"{name}={self._keys.unpack(raw)!r}" for name, raw in bounds.items() if raw is not None
        ]
        given += ["reverse=True"] * self._reverse
        given += ["include_start=False"] * (not self._include_start)
        given += ["include_stop=True"] * self._include_stop
        return f"<keystore.Range({', '.join(given)}) of {self._source!r}>"

    def __reduce__(self):
        raise TypeError("a range cannot be pickled or copied, but its table can")


# A compiled class cannot choose the module that it is shown in, but a subclass in Python can.
class Range(CompiledRange):
    """What `range` returns. It reads nothing until asked, and can be asked again and again.

    Iterating over it gives keys. Starting an iterator costs O(log n), and each step O(1).
    """

    __module__ = "keystore"
    __slots__ = ()
