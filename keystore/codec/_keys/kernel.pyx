"""What both key codecs' kernels offer: spans to other kernels, and bytes objects to Python.

A kernel's methods may change its caches, so the GIL must be held, unless it came from `unshared`.
"""

from cpython.exc cimport PyErr_CheckSignals
from libc.string cimport memcpy

from keystore._support.buffer cimport append, as_bytes, bytes_of, contents, span_of

from keystore._errors import CorruptionError

cdef enum:
    UNSORTED = 128  # codes to decode at once if they share nothing: more would only take memory
    BATCH = 1 << 15  # items of an iterable that are coded together,
    BATCH_BYTES = 1 << 20  # unless they have more bytes than this
    # Getting the GIL back from a busy thread takes 5 ms, so a smaller job than this keeps it.
    UNLOCKED_BYTES = 1 << 18


cdef int not_a_code() except -1 with gil:
    raise CorruptionError("not a code of this key codec")


cdef int not_implemented() except -1 with gil:
    raise NotImplementedError


cdef class KeyKernel:
    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1 nogil:
        """Append a key's code to `out`.

        Where a codec has a choice among codes of the fewest bytes, `fewest_bits` takes the one that
        ends in the most zero bits. Both kinds decode alike, but they must not be compared.
        """
        return not_implemented()

    cdef int encode_spans(
        self, Span* spans, int count, Buffer scratch, bint fewest_bits
    ) except -1 nogil:
        """Replace each key by its code, which lives in `scratch` until that is used again."""
        cdef Py_ssize_t start = 0
        cdef int i
        scratch.size = 0
        for i in range(count):
            self.encode_into(spans[i], scratch, fewest_bits)
            spans[i].size, start = scratch.size - start, scratch.size
        point_at_codes(spans, count, scratch)
        return 0

    cdef int decode_spans(
        self, Span* spans, int count, Buffer scratch, bint ascending
    ) except -1 nogil:
        """Replace each code by its key, which lives in `scratch` until that is used again.

        `ascending` promises that the codes are sorted, which saves work. If they are not, the keys
        may be wrong, but nothing worse happens.
        """
        return not_implemented()

    cdef KeyKernel unshared(self):
        """A kernel with the same codes, which one thread may use without the GIL."""
        return self

    cdef int convert(self, Span* spans, Py_ssize_t count, Buffer out, Job job) except -1:
        """Encode or decode any number of spans, whose results live in `out`.

        A large job lets other threads run, so they must not be able to change what it reads.
        """
        cdef Py_ssize_t size = 0, i
        cdef Buffer scratch
        cdef KeyKernel kernel
        for i in range(count):
            size += spans[i].size + 8
        if size < UNLOCKED_BYTES and count <= lanes_for(job):
            return convert_lanes(self, spans, count, out, job)
        scratch = Buffer.__new__(Buffer)
        if size < UNLOCKED_BYTES:
            return convert_all(self, spans, count, scratch, out, job)
        kernel = self.unshared()
        with nogil:
            convert_all(kernel, spans, count, scratch, out, job)
        return PyErr_CheckSignals()

    def encode(self, key, bint fewest_bits=False):
        cdef Buffer out = Buffer()
        data = as_bytes(key, "a key")
        self.encode_into(span_of(data), out, fewest_bits)
        return bytes_of(contents(out))

    def encode_many(self, keys, bint fewest_bits=False):
        return convert_items(self, keys, "a key", ENCODE_FEWEST_BITS if fewest_bits else ENCODE)

    def decode_many(self, codes, bint ascending=False):
        return convert_items(self, codes, "a code", DECODE_ASCENDING if ascending else DECODE)


cdef inline Py_ssize_t lanes_for(Job job) noexcept nogil:
    return <Py_ssize_t>UNSORTED if job == DECODE else <Py_ssize_t>LANES


cdef inline int convert_lanes(
    KeyKernel kernel, Span* spans, int count, Buffer scratch, Job job
) except -1 nogil:
    if job == ENCODE or job == ENCODE_FEWEST_BITS:
        return kernel.encode_spans(spans, count, scratch, job == ENCODE_FEWEST_BITS)
    return kernel.decode_spans(spans, count, scratch, job == DECODE_ASCENDING)


cdef int convert_all(
    KeyKernel kernel, Span* spans, Py_ssize_t count, Buffer scratch, Buffer out, Job job
) except -1 nogil:
    cdef Py_ssize_t low = 0, high, i
    out.size = 0
    while low < count:
        high = min(low + lanes_for(job), count)
        convert_lanes(kernel, spans + low, high - low, scratch, job)
        for i in range(low, high):
            memcpy(reserve(out, spans[i].size), spans[i].data, spans[i].size)
            out.size += spans[i].size
        low = high
    point_at_codes(spans, count, out)
    return 0


cdef list convert_items(KeyKernel kernel, items, str what, Job job):
    cdef Buffer index = Buffer.__new__(Buffer), out = Buffer.__new__(Buffer)
    cdef list batch, results = []
    cdef Py_ssize_t i
    items = iter(items)
    while batch := take_batch(items, what, index):
        kernel.convert(<Span*>index.data, len(batch), out, job)
        for i in range(len(batch)):
            results.append(bytes_of((<Span*>index.data)[i]))
    return results


cdef list take_batch(items, str what, Buffer index):
    """Fill `index` with spans of an iterator's next items. They live as long as the list does."""
    cdef list batch = []
    cdef Py_ssize_t size = 0
    cdef Span span
    index.size = 0
    for item in items:
        data = as_bytes(item, what)
        span = span_of(data)
        append(index, Span(<const uint8_t*>&span, sizeof(Span)))
        batch.append(data)
        size += span.size
        if len(batch) == BATCH or size > BATCH_BYTES:
            break
    return batch
