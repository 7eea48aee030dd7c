"""A range of keys, as a lazy view. Compiled, since Python calls would slow a short scan by a tenth."""

from types import GenericAlias

cimport cython

from keystore._tables.scan import ITEMS, KEYS, VALUES


@cython.final
cdef class Range:
    """What `range` returns. It reads nothing until asked, and can be asked again and again.

    Iterating over it gives keys. Starting an iterator costs O(log n), and each step O(1).
    """

    cdef object _source, _low, _high
    cdef bint _reverse

    def __cinit__(self, source, low, high, bint reverse):
        self._source, self._low, self._high, self._reverse = source, low, high, reverse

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
        """The number of entries, in time linear in their blocks. Nothing is decoded."""
        return self._source._count(self._low, self._high)

    def delete(self):
        """Delete the entries atomically, and return how many there were."""
        return self._source._delete(self._low, self._high)

    def __iter__(self):
        return self.keys()

    def __reversed__(self):
        return self._source._scan(self._low, self._high, not self._reverse, KEYS)

    def __contains__(self, key):
        raw = self._source._keys.pack(key)
        return self._low <= raw and (self._high is None or raw < self._high) and key in self._source

    def __bool__(self):
        return next(self._source._scan(self._low, self._high, False, KEYS, True), None) is not None

    def __repr__(self):
        return f"<{'reversed ' if self._reverse else ''}range of {self._source!r}>"
