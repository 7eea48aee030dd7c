"""Tuples as bytes, in the format of FoundationDB's tuple layer.

A tuple is its elements, joined. Each is a type code and a body; numbers are big-endian.

    00                None; inside a nested tuple, 00 ff
    01 ... 00         bytes, with each 00 written as 00 ff
    02 ... 00         str, as UTF-8 (lone surrogates included) and escaped in the same way
    05 ... 00         a nested tuple
    14+n body         an int of n bytes, 0 <= n <= 8, below 2**64 - 1
    1d n body         a larger int of n <= 255 bytes
    1e nn body        an int of 256 <= n <= 65,535 bytes
    14-n, 0b, 0a      their negatives, with every bit of the length and body inverted
    21 body           a double, with its sign bit inverted, or every bit if it is negative
    26, 27            False, True
    30 body           a UUID
    40 body           a date: the days since 0001-01-01, in 3 bytes
    41 body           a naive datetime: the microseconds since 0001-01-01 00:00, in 8 bytes
    42 body           an aware datetime: the same, of its instant in UTC

FoundationDB's integers end at 255 bytes, and it leaves the codes 40 to 4f to its users. So 0a, 1e
and 40 to 42 are ours, and its bindings reject them.

Invariant: packed tuples sort element by element, first by type code and then by value. A tuple
has one packed form, and `unpack` accepts no other. No element starts with ff, so the tuples
that start with the elements of p lie from pack(p) up to pack(p) + ff.
"""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from cpython.datetime cimport import_datetime, timedelta_new
from cpython.long cimport PyLong_AsLongLongAndOverflow, PyLong_FromLongLong
from cpython.number cimport PyIndex_Check, PyNumber_Index
from cpython.unicode cimport PyUnicode_AsEncodedString, PyUnicode_DecodeUTF8
from libc.stdint cimport int64_t, uint8_t, uint64_t
from libc.string cimport memchr, memcpy

cimport cython

from keystore._support.buffer cimport Span, bytes_of, leading_zeros, store_be64

from datetime import date, datetime, timezone

from keystore._errors import CorruptionError, InvalidError
from keystore._support.lazy import LateModule
from keystore._types.buffers import buffer_bytes, scalar_kind

import_datetime()

cdef object uuid = LateModule("uuid")

cdef enum:
    NONE = 0x00
    END = 0x00
    BYTES = 0x01
    STR = 0x02
    NESTED = 0x05
    ZERO = 0x14
    DOUBLE = 0x21
    FALSE = 0x26
    TRUE = 0x27
    UUID_CODE = 0x30
    DATE = 0x40
    NAIVE = 0x41
    AWARE = 0x42
    ESCAPE = 0xFF

    # An int's code is ZERO plus or minus its rank: its length up to 8, or else one of these.
    LONG_RANK = 9
    HUGE_RANK = 10

    MAX_INT_BYTES = 65535
    MAX_DEPTH = 100

cdef uint64_t SIGN = 1ULL << 63
# FoundationDB's Python binding gives this number the long form, though it fits in 8 bytes.
cdef object FIRST_LONG = 0xFFFF_FFFF_FFFF_FFFF

cdef int64_t SECOND = 1_000_000, DAY = 86_400 * SECOND
cdef int64_t ALL_DAYS = date.max.toordinal()
cdef object UUID = None  # until one is met
cdef object FIRST_DATE = date.min, FIRST_NAIVE = datetime.min
cdef object FIRST_AWARE = datetime.min.replace(tzinfo=timezone.utc)


def pack(items):
    """The bytes of a tuple whose elements have the types listed above."""
    if not isinstance(items, tuple):
        raise TypeError(f"a key must be a tuple, not {type(items).__name__}")
    cdef bytearray out = bytearray()
    for item in items:
        write_element(out, item, 0)
    return bytes(out)


def unpack(bytes data not None):
    """The tuple that `pack` turned into `data`. Any other bytes raise `CorruptionError`."""
    cdef Reader reader = Reader.__new__(Reader)
    reader.start = reader.at = data
    reader.end = reader.start + len(data)
    items = []
    while reader.at < reader.end:
        items.append(reader.element(0))
    return tuple(items)


cdef bytes pack_int(object number):
    """The bytes of the tuple `(number,)`, for an int that is no bool."""
    cdef int overflow
    cdef uint8_t[9] packed
    cdef long long small = PyLong_AsLongLongAndOverflow(number, &overflow)
    if overflow:
        return pack((number,))
    return bytes_of(Span(&packed[0], put_small_int(packed, small)))


cdef object unpack_int(Span span):
    """The int that `pack_int` turned into these bytes. Any others raise `CorruptionError`."""
    cdef Py_ssize_t size = span.size - 1, i
    cdef uint8_t invert
    cdef int64_t magnitude = 0
    if 0 <= size < 8 and (span.data[0] == ZERO + size or span.data[0] == ZERO - size):
        invert = 0xFF if span.data[0] < ZERO else 0
        if size == 0 or span.data[1] != invert:
            for i in range(1, size + 1):
                magnitude = magnitude << 8 | (span.data[i] ^ invert)
            return PyLong_FromLongLong(-magnitude if invert else magnitude)
    try:
        items = unpack(bytes_of(span))
    except CorruptionError:
        items = ()
    if len(items) != 1 or type(items[0]) is not int:
        raise CorruptionError("a key is not a packed int")
    return items[0]


cdef int write_element(bytearray out, item, int depth) except -1:
    cdef double number
    cdef uint64_t bits
    if isinstance(item, str):
        write_escaped(out, STR, PyUnicode_AsEncodedString(item, "utf-8", "surrogatepass"))
    elif isinstance(item, bool):
        out.append(TRUE if item else FALSE)
    elif isinstance(item, int):
        write_int(out, item)
    elif isinstance(item, bytes):
        write_escaped(out, BYTES, item)
    elif item is None:
        out.append(NONE)
        if depth:
            out.append(ESCAPE)
    elif isinstance(item, float):
        number = item
        memcpy(&bits, &number, 8)
        write_word(out, DOUBLE, ~bits if bits & SIGN else bits ^ SIGN, 8)
    elif isinstance(item, tuple):
        if depth == MAX_DEPTH:
            raise InvalidError(f"a tuple key may nest at most {MAX_DEPTH} deep")
        out.append(NESTED)
        for inner in item:
            write_element(out, inner, depth + 1)
        out.append(END)
    elif is_uuid(item):
        out.append(UUID_CODE)
        out.extend(item.bytes)
    elif isinstance(item, datetime):
        write_datetime(out, item)
    elif isinstance(item, date):
        write_word(out, DATE, date.toordinal(item) - 1, 3)
    else:
        write_element(out, as_builtin(item), depth)
    return 0


cdef as_builtin(item):
    """The bool, int or bytes that an object of another type stands for."""
    if scalar_kind(item) == "b":
        return bool(item)
    if PyIndex_Check(item):
        try:
            return PyNumber_Index(item)
        except TypeError:
            pass  # every numpy array has `__index__`, but it works only on a lone integer
    data = buffer_bytes(item)
    if data is None:
        raise TypeError(
            f"a tuple key cannot hold {type(item).__name__}: "
            "use None, bytes, str, int, float, bool, UUID, date, datetime or a nested tuple"
        )
    return data


cdef bint is_uuid(item) except -1:
    """The class is taken from the first UUID, as importing it is slow, and fails at exit."""
    global UUID
    if UUID is None:
        for kind in type(item).__mro__:
            if kind.__name__ == "UUID" and kind.__module__ == "uuid":
                UUID = kind
    return UUID is not None and isinstance(item, UUID)


cdef object uuid_class():
    global UUID
    if UUID is None:
        UUID = uuid.UUID
    return UUID


cdef int write_datetime(bytearray out, item) except -1:
    # pandas's Timestamp is a datetime with more digits. To drop them would merge distinct keys.
    if type(item) is not datetime and getattr(item, "nanosecond", 0):
        raise InvalidError(f"a tuple key holds whole microseconds, which {item!r} is not")
    cdef bint aware = item.utcoffset() is not None
    since = datetime.__sub__(item, FIRST_AWARE if aware else FIRST_NAIVE)
    cdef int64_t days = since.days, seconds = since.seconds, microseconds = since.microseconds
    if not 0 <= days < ALL_DAYS:
        raise InvalidError(f"in UTC, {item} is outside the years 1 to 9999")
    return write_word(
        out, AWARE if aware else NAIVE, days * DAY + seconds * SECOND + microseconds, 8
    )


cdef int write_escaped(bytearray out, int code, data) except -1:
    cdef const char* start = data
    cdef Py_ssize_t used = len(out), size = len(data)
    if memchr(start, 0, size):
        data = data.replace(b"\x00", b"\x00\xff")
        start, size = data, len(data)
    PyByteArray_Resize(out, used + size + 2)
    cdef char* target = PyByteArray_AS_STRING(out) + used
    target[0] = code
    memcpy(target + 1, start, size)
    target[size + 1] = END
    return 0


cdef int write_word(bytearray out, int code, uint64_t word, int size) except -1:
    """Write a type code and the low `size` bytes of `word`."""
    out.append(code)
    while size:
        size -= 1
        out.append(<uint8_t>(word >> (8 * size)))
    return 0


cdef int write_int(bytearray out, item) except -1:
    cdef int overflow
    cdef uint8_t[9] packed
    cdef long long small = PyLong_AsLongLongAndOverflow(item, &overflow)
    if overflow:
        return write_big_int(out, abs(item), overflow)
    cdef Py_ssize_t used = len(out), size = put_small_int(packed, small)
    PyByteArray_Resize(out, used + size)
    memcpy(PyByteArray_AS_STRING(out) + used, packed, size)
    return 0


cdef inline int put_small_int(uint8_t* out, long long number) noexcept:
    """Write an int's code and body where there is room for 9 bytes, and return their length."""
    if number == 0:
        out[0] = ZERO
        return 1
    cdef uint64_t magnitude = -<uint64_t>number if number < 0 else <uint64_t>number
    cdef int size = 8 - (leading_zeros(magnitude) >> 3)
    out[0] = ZERO - size if number < 0 else ZERO + size
    store_be64(out + 1, (~magnitude if number < 0 else magnitude) << (64 - 8 * size))
    return 1 + size


cdef int write_big_int(bytearray out, magnitude, int sign) except -1:
    size = (magnitude.bit_length() + 7) // 8
    if size > MAX_INT_BYTES:
        raise InvalidError(f"an int of {size:,} bytes is past the limit of 65,535 bytes for a key")
    cdef int rank = big_rank(magnitude, size)
    cdef uint64_t length = size
    write_word(out, ZERO + sign * rank, length if sign > 0 else ~length, rank - 8)
    body = magnitude if sign > 0 else (1 << 8 * size) - 1 - magnitude
    out.extend(body.to_bytes(size, "big"))
    return 0


cdef int big_rank(magnitude, Py_ssize_t size) except -1:
    """The rank of an int of 8 bytes or more. Its length takes rank - 8 bytes."""
    if magnitude < FIRST_LONG:
        return 8
    return LONG_RANK if size <= 255 else HUGE_RANK


@cython.final
@cython.internal
cdef class Reader:
    """A position in packed bytes, which the caller keeps alive."""

    cdef const uint8_t* start
    cdef const uint8_t* at
    cdef const uint8_t* end

    cdef damaged(self, str problem):
        return CorruptionError(f"a tuple key has {problem} at byte {self.at - self.start}")

    cdef const uint8_t* take(self, Py_ssize_t size) except NULL:
        if size > self.end - self.at:
            raise self.damaged("an unfinished element")
        self.at += size
        return self.at - size

    cdef bint skip(self, uint8_t byte) noexcept:
        """Step over the next byte if it is `byte`."""
        cdef bint found = self.at < self.end and self.at[0] == byte
        self.at += found
        return found

    cdef uint64_t word(self, int size, uint8_t invert) except? 0:
        cdef const uint8_t* body = self.take(size)
        cdef uint64_t word = 0
        for i in range(size):
            word = word << 8 | (body[i] ^ invert)
        return word

    cdef element(self, int depth):
        cdef int code = self.take(1)[0]
        if code == STR:
            return self.text()
        if ZERO - HUGE_RANK <= code <= ZERO + HUGE_RANK:
            return self.integer(abs(code - ZERO), code < ZERO)
        if code == BYTES:
            return self.escaped()
        if code == NONE:
            return None
        if code == DOUBLE:
            return self.real()
        if code == FALSE or code == TRUE:
            return code == TRUE
        if code == NESTED:
            return self.nested(depth + 1)
        if code == UUID_CODE:
            return uuid_class()(bytes=self.take(16)[:16])
        if code == DATE:
            return self.moment(FIRST_DATE, self.word(3, 0) * DAY)
        if code == NAIVE or code == AWARE:
            return self.moment(FIRST_AWARE if code == AWARE else FIRST_NAIVE, self.word(8, 0))
        self.at -= 1
        raise self.damaged(f"the unknown type code {code:#04x}")

    cdef bytes escaped(self):
        cdef const uint8_t* first = self.at
        cdef bint escapes = False
        while True:
            if self.take(1)[0] == END:
                if not self.skip(ESCAPE):
                    break
                escapes = True
        cdef bytes data = first[:self.at - 1 - first]
        return data.replace(b"\x00\xff", b"\x00") if escapes else data

    cdef text(self):
        cdef bytes data = self.escaped()
        try:
            return PyUnicode_DecodeUTF8(data, len(data), "surrogatepass")
        except UnicodeDecodeError:
            raise self.damaged("invalid UTF-8 ending") from None

    cdef real(self):
        cdef double number
        cdef uint64_t bits = self.word(8, 0)
        bits = bits ^ SIGN if bits & SIGN else ~bits
        memcpy(&number, &bits, 8)
        return number

    cdef moment(self, first, uint64_t microseconds):
        if microseconds >= <uint64_t>(ALL_DAYS * DAY):
            raise self.damaged("a date past the year 9999 ending")
        return first + timedelta_new(
            microseconds // DAY, microseconds % DAY // SECOND, microseconds % SECOND
        )

    cdef integer(self, int rank, bint negative):
        cdef uint8_t invert = 0xFF if negative else 0
        cdef Py_ssize_t size = rank if rank <= 8 else self.word(rank - 8, invert)
        cdef bint padded = size and self.at < self.end and self.at[0] == invert
        if rank <= 8:
            magnitude = self.word(size, invert)
        else:
            magnitude = int.from_bytes(self.take(size)[:size], "big")
            if negative:
                magnitude = (<object>1 << 8 * size) - 1 - magnitude
        if padded or (rank >= 8 and rank != big_rank(magnitude, size)):
            raise self.damaged("an int in the wrong form ending")
        return -magnitude if negative else magnitude

    cdef tuple nested(self, int depth):
        if depth > MAX_DEPTH:
            raise self.damaged(f"more than {MAX_DEPTH} levels of nesting")
        items = []
        while True:
            if not self.skip(END):
                items.append(self.element(depth))
            elif self.skip(ESCAPE):
                items.append(None)
            else:
                return tuple(items)
