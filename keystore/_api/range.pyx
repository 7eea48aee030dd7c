"""A range of keys, as a lazy view. Compiled, as Python calls would slow a short scan."""

from types import GenericAlias

from cpython.number cimport PyNumber_Index

cimport cython

from keystore._tables.scan cimport ITEMS, KEYS, VALUES, Iterator, Scan
from keystore._types.converter cimport BY_FUNCTIONS, Converter

import sys
from collections import deque

from keystore._errors import InvalidError
from keystore._types.options import prefix_range


cdef Py_ssize_t checked_limit(object limit) except -1:
    if isinstance(limit, bool) or not hasattr(limit, "__index__"):
        raise TypeError(f"limit= takes a whole number or None, not {limit!r}")
    number = PyNumber_Index(limit)
    if number < 0:
        raise InvalidError(f"limit= takes a number from 0 up, not {limit!r}")
    return min(number, sys.maxsize)


cdef bint has_float(tuple items) except -1:
    for item in items:
        if type(item) is str or type(item) is int or item is None:
            continue
        if has_float(tuple(item)) if isinstance(item, tuple) else hasattr(item, "is_integer"):
            return True
    return False


@cython.final
cdef class Limited(Iterator):
    """The first entries of a scan, which is kept from decoding any beyond them."""

    cdef object scan
    cdef Py_ssize_t left

    def __next__(self):
        if self.left <= 0:
            raise StopIteration
        scan = self.scan
        if type(scan) is Scan and self.left < (<Scan>scan).batch_size:
            (<Scan>scan).batch_size = <int>self.left
            (<Scan>scan).window_size = min((<Scan>scan).window_size, self.left)
        item = next(scan)
        self.left -= 1
        if not self.left:
            self.scan = None  # and with it the snapshot
        return item


cdef class CompiledRange:
    cdef object _source
    cdef Converter _keys
    cdef bytes _start, _stop, _prefix  # as they were given, packed
    cdef bytes _low, _high  # together they select the raw keys with low <= key < high
    cdef bint _reverse, _include_start, _include_stop
    cdef Py_ssize_t _limit  # or -1
    cdef tuple _tuples  # the bounds as they were given, if the keys are tuples

    def __cinit__(
        self, source, start, stop, prefix, bint reverse, bint include_start, bint include_stop,
        limit,
    ):
        self._source, self._keys, self._reverse = source, source._keys, reverse
        self._include_start, self._include_stop = include_start, include_stop
        self._low, self._limit = b"", -1 if limit is None else checked_limit(limit)
        if prefix is not None:
            self._low, self._high = prefix_range(self._keys, prefix)
            self._prefix = self._low
        # A key with a zero byte added is the very next key, so that turns an exclusive start into
        # an inclusive one, and an inclusive stop into an exclusive one.
        if start is not None:
            self._start = self._keys.pack_unlimited(start)
            self._low = max(self._low, self._start if include_start else self._start + b"\0")
        if stop is not None:
            self._stop = self._keys.pack_unlimited(stop)
            bound = self._stop + b"\0" if include_stop else self._stop
            self._high = bound if self._high is None else min(self._high, bound)
        if self._keys._form == BY_FUNCTIONS:
            self._tuples = start, stop, prefix

    @classmethod
    def __class_getitem__(cls, types):
        return GenericAlias(cls, types)

    cdef int _check_bounds(self, bint all_types) except -1:
        """Warn of a bound whose type differs from the keys'. A read checks only floats."""
        if self._tuples is not None and (all_types or has_float(self._tuples)):
            self._source._warn_of_bounds(self._tuples, not all_types, 2)
        return 0

    cdef object _scan(self, source, int mode):
        if self._limit < 0:
            return source._scan(self._low, self._high, self._reverse, mode)
        cdef Limited limited = Limited.__new__(Limited)
        limited.left = self._limit
        if self._limit:
            limited.scan = source._scan(self._low, self._high, self._reverse, mode)
        return limited

    def keys(self):
        """No value is decoded."""
        self._check_bounds(False)
        return self._scan(self._source, KEYS)

    def values(self):
        """No key is decoded."""
        self._check_bounds(False)
        return self._scan(self._source, VALUES)

    def items(self):
        self._check_bounds(False)
        return self._scan(self._source, ITEMS)

    def first(self):
        """The `(key, value)` that `items` would give first, or None if the range is empty."""
        self._check_bounds(False)
        return self._source._nearest(self._low, self._high, self._reverse) if self._limit else None

    def count(self):
        """The number of entries. O(log n), once the process has built the table's page index."""
        self._check_bounds(False)
        count = self._source._count(self._low, self._high)
        return count if self._limit < 0 else min(count, self._limit)

    def delete(self):
        """Delete the entries atomically, and return how many there were."""
        self._check_bounds(True)
        if self._limit < 0:
            return self._source._delete(self._low, self._high)
        with self._source._changing() as table:
            last = deque(self._scan(table, KEYS), 1)
            return table._delete(*self._up_to(self._keys.pack(last[0]))) if last else 0

    cdef tuple _up_to(self, bytes raw):
        """The bounds of the range's beginning, as far as the key `raw` and including it."""
        return (raw, self._high) if self._reverse else (self._low, raw + b"\0")

    def __iter__(self):
        return self.keys()

    def __reversed__(self):
        if self._limit >= 0:
            return reversed(list(self.keys()))
        self._check_bounds(False)
        return self._source._scan(self._low, self._high, not self._reverse, KEYS)

    def __contains__(self, key):
        raw = self._keys.pack(key)
        if raw < self._low or (self._high is not None and raw >= self._high):
            return False
        if self._limit < 0:
            return key in self._source
        with self._source._snapshot() as table:
            return key in table and table._count(*self._up_to(raw)) <= self._limit

    def __bool__(self):
        if not self._limit:
            return False
        self._check_bounds(False)
        return next(self._source._scan(self._low, self._high, False, KEYS, True), None) is not None

    def __repr__(self):
        bounds = {"start": self._start, "stop": self._stop, "prefix": self._prefix}
        given = [
            f"{name}={self._keys.unpack(raw)!r}" for name, raw in bounds.items() if raw is not None
        ]
        given += ["reverse=True"] * self._reverse
        given += ["include_start=False"] * (not self._include_start)
        given += ["include_stop=True"] * self._include_stop
        given += [f"limit={self._limit}"] * (self._limit >= 0)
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
