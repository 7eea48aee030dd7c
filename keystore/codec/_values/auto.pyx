"""The value codec "auto": for each value, the trained token code, zstd, or nothing.

A body is a token code, or 0xFF and a zstd frame. A token code that starts with 0xFF gets another
before it, with which no frame starts. The payload is `verbatim` in one byte, and then the deflated
model of the token code, if there is one.
"""

from libc.stdint cimport int64_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memchr, memmove, memset

cimport cython

from keystore._support.buffer cimport (
    Buffer, Span, append, bytes_of, contents, load_le64, room, span_of, take_varint,
)
from keystore.codec._values.stored cimport VALUE_BATCH, ValueSnapshot
from keystore.codec._values.token_code cimport Coded, TokenCode
from keystore.codec._values.tokens cimport MAX_CODED
from keystore.codec._values.zstd cimport Frames

from keystore._errors import CorruptionError
from keystore._support.inflating import inflate

cdef enum:
    MARK = 0xFF
    MIN_FOR_ZSTD = 64  # bytes. It saves nothing on shorter values.
    ALWAYS_ZSTD = 4096  # Longer values are tried both ways, however well the tokens do.
    MAX_BATCHED = 4096

    MIN_PROBED = 256
    WINDOW = 32  # bytes that a probe reads in one place
    WINDOWS = 8  # of one probe
    PROBE_SPAN = 1 << 15  # bytes for which one probe speaks
    REPEAT_SPAN = 1 << 14

# A higher level pays on long values, which nothing else compresses.
cdef Frames quick = Frames(b"", 3), thorough = Frames(b"", 6)

# No Python code runs while this is in use, so all threads can share it.
cdef Buffer shared = Buffer()


cdef bint is_even(const uint8_t* data, Py_ssize_t size) noexcept:
    """Whether bytes from all over the span are about as seldom equal as random ones are."""
    cdef uint16_t seen[256]
    cdef Py_ssize_t step = (size - WINDOW) // (WINDOWS - 1), i, j
    cdef int equal = 0
    memset(seen, 0, sizeof(seen))
    for i in range(WINDOWS):
        for j in range(WINDOW):
            equal += seen[data[i * step + j]]
            seen[data[i * step + j]] += 1
    return equal < 180  # random bytes have 127.5 equal pairs, give or take 11


cdef bint ends_with_repeat(Span value) noexcept:
    cdef const uint8_t* last = value.data + value.size - 8
    cdef const uint8_t* at = last - min(value.size - 8, <Py_ssize_t>REPEAT_SPAN)
    cdef uint64_t word = load_le64(last)
    while True:
        at = <const uint8_t*>memchr(at, last[0], last + 1 - at)
        if load_le64(at) == word:
            return at != last
        at += 1


cpdef bint looks_random(bytes value) except -1:
    """Whether compressing a value is hopeless, judged from a small part of it."""
    cdef Span span = span_of(value)
    if span.size < MIN_PROBED:
        return False
    cdef int64_t probes = 1 + span.size // PROBE_SPAN, uneven = 0, i
    for i in range(probes):
        uneven += not is_even(span.data + i * (span.size // probes), span.size // probes)
    return 32 * uneven < probes and not ends_with_repeat(span)


cdef inline bint is_frame(Span* body) noexcept:
    """Step over the mark, if there is one."""
    if body.size < 2 or body.data[0] != MARK:
        return False
    body[0] = Span(body.data + 1, body.size - 1)
    return body.data[0] != MARK


@cython.final
cdef class AutoSnapshot(ValueSnapshot):
    cdef TokenCode code  # or None

    def __init__(self, str spec, bytes payload):
        super().__init__(spec, payload)
        if not payload:
            raise CorruptionError("a value snapshot is cut short")
        self.verbatim = payload[0]
        if len(payload) > 1:
            self.code = TokenCode(inflate(payload[1:], "a value snapshot's token code"))
            self.memory += self.code.memory

    cdef bint is_shared_with(self, ValueSnapshot other, Py_ssize_t length) noexcept:
        return length > MAX_CODED and isinstance(other, AutoSnapshot)

    cdef bytes _shrink(self, bytes value, bytes header, Py_ssize_t limit):
        cdef Py_ssize_t size = len(value), start = len(header)
        cdef bytes best = None, frame
        if looks_random(value):
            return None
        if self.code is not None and size <= MAX_CODED:
            self.code.prepare_encoding()
            shared.size = 0
            append(shared, span_of(header))
            self.code.encode(span_of(value), shared)
            if shared.data[start] == MARK:
                room(shared, 1)
                memmove(shared.data + start + 1, shared.data + start, shared.size - start)
                shared.size += 1
            best = bytes_of(contents(shared))
        # A value that the tokens do not halve may be unlike the sample.
        if size > MIN_FOR_ZSTD and (best is None or size > ALWAYS_ZSTD or 2 * len(best) > size):
            frame = (quick if size <= MAX_CODED else thorough).compress(value, header + b"\xff")
            if frame is not None and (best is None or len(frame) < len(best)):
                best = frame
        # A small gain does not repay the decoding.
        return best if best is not None and len(best) <= size - size // 8 else None

    cdef bytes _expand(self, Span body, Py_ssize_t length, bint padded):
        if is_frame(&body):
            return quick.decompress(body, length, padded)
        cdef Coded value
        value.code, value.size, value.padded = body, length, padded
        if self.code is not None and length <= MAX_CODED:
            self.code.decode(&value, 1, shared)
            if value.code.data:
                return bytes_of(value.code)
        raise CorruptionError(f"a stored value does not decode to its {length:,} bytes")

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch) except -1:
        cdef Coded values[VALUE_BATCH]
        cdef int places[VALUE_BATCH]
        cdef int coded = 0, i
        cdef Py_ssize_t length
        cdef Span stored, body
        for i in range(count):
            stored = spans[i]
            if stored.size <= self.verbatim:
                continue
            if stored.data[0] == 0 and stored.size > 1:
                spans[i] = Span(stored.data + 1, stored.size - 1)
                continue
            body = stored
            length = take_varint(&body.data, stored.data + stored.size)
            body.size -= body.data - stored.data
            spans[i].data = NULL
            if self.code is not None and stored.size < length <= MAX_BATCHED:
                if not is_frame(&body):
                    values[coded].code, values[coded].size = body, length
                    values[coded].padded = stored.size == self.verbatim + 1
                    places[coded] = i
                    coded += 1
        if coded:
            self.code.decode(values, coded, scratch)
        for i in range(coded):
            spans[places[i]] = values[i].code
        return 0
