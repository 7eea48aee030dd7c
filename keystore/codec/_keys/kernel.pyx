"""What both key codecs' kernels offer: spans to other kernels, and bytes objects to Python."""

from keystore._support.buffer cimport as_bytes, bytes_of, contents, span_of

cdef enum:
    UNSORTED = 128  # codes to decode at once if they share nothing: more would only take memory
    BATCH_BYTES = 1 << 20


cdef class KeyKernel:
    cdef int encode_into(self, Span key, Buffer out, bint fewest_bits) except -1:
        """Append a key's code to `out`.

        Where a codec has a choice among codes of the fewest bytes, `fewest_bits` takes the one that
        ends in the most zero bits. Both kinds decode alike, but they must not be compared.
        """
        raise NotImplementedError

    cdef int encode_spans(self, Span* spans, int count, Buffer scratch, bint fewest_bits) except -1:
        """Replace each key by its code, which lives in `scratch` until that is used again."""
        cdef Py_ssize_t start = 0
        cdef int i
        scratch.size = 0
        for i in range(count):
            self.encode_into(spans[i], scratch, fewest_bits)
            spans[i].size, start = scratch.size - start, scratch.size
        point_at_codes(spans, count, scratch)
        return 0

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1:
        """Replace each code by its key, which lives in `scratch` until that is used again.

        `ascending` promises that the codes are sorted, which saves work. If they are not, the keys
        may be wrong, but nothing worse happens.
        """
        raise NotImplementedError

    def encode(self, key, bint fewest_bits=False):
        cdef Buffer out = Buffer()
        data = as_bytes(key, "a key")
        self.encode_into(span_of(data), out, fewest_bits)
        return bytes_of(contents(out))

    def encode_many(self, keys, bint fewest_bits=False):
        cdef Buffer scratch = Buffer()
        cdef Span spans[LANES]
        cdef list batch, codes = []
        cdef int i
        keys = iter(keys)
        while batch := take_batch(keys, "a key", spans, LANES):
            self.encode_spans(spans, len(batch), scratch, fewest_bits)
            for i in range(len(batch)):
                codes.append(bytes_of(spans[i]))
        return codes

    def decode_many(self, codes, bint ascending=False):
        cdef Buffer scratch = Buffer()
        cdef Span spans[LANES]
        cdef list batch, keys = []
        cdef int i
        codes = iter(codes)
        while batch := take_batch(codes, "a code", spans, LANES if ascending else UNSORTED):
            self.decode_spans(spans, len(batch), scratch, ascending)
            for i in range(len(batch)):
                keys.append(bytes_of(spans[i]))
        return keys


cdef list take_batch(items, str what, Span* spans, int most):
    """Point `spans` at the next items of an iterator. They live as long as the list returned."""
    cdef list batch = []
    cdef Py_ssize_t size = 0
    for item in items:
        data = as_bytes(item, what)
        spans[len(batch)] = span_of(data)
        batch.append(data)
        size += len(data)
        if len(batch) == most or size > BATCH_BYTES:
            break
    return batch
