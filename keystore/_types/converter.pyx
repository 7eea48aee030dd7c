"""Turning a table's keys and values into bytes, and back.

    bytes        as they are
    str          UTF-8, lone surrogates included
    int key      as an int within a tuple (see `tuples`): 0 is 14, 255 is 15 ff, and -1 is 13 fe
    int value    the number plus 2**63, in 8 bytes, big-endian: 0 is 80 00 00 00 00 00 00 00
    float value  the IEEE double, big-endian

The bias keeps small values of both signs close together, and so a block packs them in few bits.
"""

from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_FromLongLong
from cpython.number cimport PyIndex_Check, PyNumber_Index
from cpython.unicode cimport PyUnicode_AsEncodedString, PyUnicode_DecodeUTF8
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcpy

cimport cython

from keystore._support.buffer cimport bytes_of, load_be64, shared_prefix, span_of, store_be64
from keystore._types.tuples cimport pack_int, unpack_int

from keystore._errors import CorruptionError, InvalidError
from keystore._types.buffers import buffer_bytes, scalar_kind

cdef uint64_t BIAS = 1ULL << 63


@cython.final
cdef class Converter:
    """Turns a table's keys, or its values, into bytes and back."""

    def __cinit__(self, str name, str what, Py_ssize_t limit, pack=None, unpack=None):
        """`what` is "a key" or "a value".

        The types "bytes", "str", "int" and "float" are built in. Others bring `pack` and `unpack`.
        """
        self.name, self._what, self._limit = name, what, limit
        self._pack, self._unpack = pack, unpack
        if name == "int":
            self._form = AS_ANY_INT if what == "a key" else AS_INT64
        elif name == "float":
            self._form = AS_DOUBLE
        else:
            self._form = AS_BYTES if name == "bytes" else AS_UTF8 if name == "str" else BY_FUNCTIONS

    cpdef bytes pack_unlimited(self, object item):
        if self._form == AS_BYTES:
            return <bytes>item if type(item) is bytes else self._other_bytes(item)
        if self._form == AS_UTF8:
            if not isinstance(item, str):
                raise self._wrong_type(item)
            # UTF-8 sorts by code point, and so does its extension to lone surrogates.
            return PyUnicode_AsEncodedString(item, "utf-8", "surrogatepass")
        if self._form == BY_FUNCTIONS:
            if self.name == "tuple" and not isinstance(item, tuple):
                raise self._wrong_type(item)
            return self._pack(item)
        if self._form == AS_DOUBLE:
            return pack_double(self._real(item))
        number = item if type(item) is int else self._integer(item)
        return pack_int(number) if self._form == AS_ANY_INT else pack_int64(number)

    cpdef bytes pack(self, object item):
        data = self.pack_unlimited(item)
        if len(data) > self._limit:
            raise InvalidError(
                f"{self._what} of {len(data):,} bytes is over the limit of {self._limit:,} bytes"
                + (" (1 GiB)" if self._limit == 1 << 30 else "")
            )
        return data

    cpdef object unpack(self, bytes data):
        if self._form == AS_BYTES:
            return data
        return self._unpack(data) if self._form == BY_FUNCTIONS else self.from_span(span_of(data))

    cdef object from_span(self, Span span):
        if self._form == AS_BYTES:
            return bytes_of(span)
        if self._form == AS_UTF8:
            try:
                return PyUnicode_DecodeUTF8(<const char*>span.data, span.size, "surrogatepass")
            except UnicodeDecodeError:
                raise CorruptionError(f"{self._what} is not UTF-8") from None
        if self._form == AS_INT64:
            if span.size != 8:
                raise CorruptionError(f"an int value has {span.size:,} bytes instead of 8")
            return PyLong_FromLongLong(<long long>(load_be64(span.data) ^ BIAS))
        if self._form == AS_DOUBLE:
            return unpack_double(span)
        return unpack_int(span) if self._form == AS_ANY_INT else self._unpack(bytes_of(span))

    cdef bytes _other_bytes(self, object item):
        if isinstance(item, (bytes, bytearray, memoryview)):
            return bytes(memoryview(item))
        data = buffer_bytes(item)
        if data is None:
            raise self._wrong_type(item)
        return data

    cdef object _integer(self, object item):
        try:
            return PyNumber_Index(item)
        except TypeError:
            raise self._wrong_type(item) from None

    cdef double _real(self, object item) except? -1:
        if isinstance(item, float) or scalar_kind(item) == "f":
            return item
        try:
            return float(self._integer(item))
        except OverflowError:
            raise InvalidError("an int is too large for a float value") from None

    cdef object _wrong_type(self, object item):
        """The error, which names the option that would take `item` if there is one."""
        cdef bint is_key = self._what == "a key"
        message = f"{self._what} must be {self.name}, not {type(item).__name__}"
        if self.name == "tuple" and isinstance(item, (str, bytes, int, float)):
            shown = repr(item) if isinstance(item, (str, bytes)) and len(item) <= 40 else "element"
            return TypeError(f"{message}; a tuple of one element needs a comma: ({shown},)")
        if isinstance(item, str):
            fitting = "str"
        elif isinstance(item, (bytes, bytearray, memoryview)):
            fitting = "bytes"
        elif is_key and isinstance(item, tuple):
            fitting = "tuple"
        elif not is_key and isinstance(item, float):
            fitting = "float"
        elif not is_key and isinstance(item, (dict, list, tuple, bool)):
            fitting = "json"
        elif PyIndex_Check(item) and getattr(item, "ndim", 0) == 0 and self.name != "int":
            fitting = "int"
        else:
            return TypeError(message)
        option = "keys" if is_key else "values"
        return TypeError(f'{message}; a table created with {option}="{fitting}" takes it')


cdef bytes pack_int64(object number):
    cdef int overflow
    cdef uint8_t[8] word
    cdef long long small = PyLong_AsLongLongAndOverflow(number, &overflow)
    if overflow:
        raise InvalidError("an int value must fit in 64 bits, from -2**63 to 2**63 - 1")
    store_be64(word, <uint64_t>small ^ BIAS)
    return bytes_of(Span(&word[0], 8))


cdef bytes pack_double(double number):
    cdef uint64_t bits
    cdef uint8_t[8] word
    memcpy(&bits, &number, 8)
    store_be64(word, bits)
    return bytes_of(Span(&word[0], 8))


cdef object unpack_double(Span span):
    if span.size != 8:
        raise CorruptionError(f"a float value has {span.size:,} bytes instead of 8")
    cdef uint64_t bits = load_be64(span.data)
    cdef double number
    memcpy(&number, &bits, 8)
    return number


def shared_length(bytes a not None, bytes b not None):
    """The length of the longest prefix that `a` and `b` have in common."""
    return shared_prefix(span_of(a), span_of(b))
