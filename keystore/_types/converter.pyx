"""Turning a table's keys and values into bytes, and back."""

from cpython.unicode cimport PyUnicode_AsEncodedString, PyUnicode_DecodeUTF8

cimport cython

from keystore._support.buffer cimport bytes_of, span_of
from keystore.codec._keys.kernel cimport as_bytes

from keystore._errors import CorruptionError, InvalidError


@cython.final
cdef class Converter:
    """Turns a table's keys, or its values, into bytes and back."""

    def __cinit__(self, str name, str what, Py_ssize_t limit, pack=None, unpack=None):
        """The types "bytes" and "str" are built in. Others bring `pack` and `unpack`."""
        self.name, self._what, self._limit = name, what, limit
        self._pack, self._unpack = pack, unpack
        self._is_bytes, self._is_str = name == "bytes", name == "str"

    cpdef bytes pack_unlimited(self, object item):
        if self._is_bytes:
            return <bytes>item if type(item) is bytes else as_bytes(item, self._what)
        if not self._is_str:
            return self._pack(item)
        if not isinstance(item, str):
            raise TypeError(f"{self._what} must be str, not {type(item).__name__}")
        # UTF-8 sorts by code point, and so does its extension to lone surrogates.
        return PyUnicode_AsEncodedString(item, "utf-8", "surrogatepass")

    cpdef bytes pack(self, object item):
        data = self.pack_unlimited(item)
        if len(data) > self._limit:
            raise InvalidError(
                f"{self._what} of {len(data):,} bytes is over the limit of {self._limit:,} bytes"
                + (" (1 GiB)" if self._limit == 1 << 30 else "")
            )
        return data

    cpdef object unpack(self, bytes data):
        if self._is_bytes:
            return data
        return self.from_span(span_of(data)) if self._is_str else self._unpack(data)

    cdef object from_span(self, Span span):
        if self._is_bytes:
            return bytes_of(span)
        if not self._is_str:
            return self._unpack(bytes_of(span))
        try:
            return PyUnicode_DecodeUTF8(<const char*>span.data, span.size, "surrogatepass")
        except UnicodeDecodeError:
            raise CorruptionError(f"{self._what} is not UTF-8") from None
