"""What both key codecs' kernels offer: spans to other kernels, and bytes objects to Python."""

from keystore._support.buffer cimport as_bytes, bytes_of, contents, span_of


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
        start = 0
        for i in range(count):
            spans[i].data = scratch.data + start
            start += spans[i].size
        return 0

    cdef int decode_spans(self, Span* spans, int count, Buffer scratch, bint ascending) except -1:
        """Replace each code by its key, which lives in `scratch` until that is used again.

        `ascending` promises that the codes are sorted, which may save work.
        """
        raise NotImplementedError

    def encode(self, key):
        cdef Buffer out = Buffer()
        data = as_bytes(key, "a key")
        self.encode_into(span_of(data), out, False)
        return bytes_of(contents(out))

    def encode_many(self, keys):
        cdef Buffer out = Buffer()
        codes = []
        for key in keys:
            data = as_bytes(key, "a key")
            out.size = 0
            self.encode_into(span_of(data), out, False)
            codes.append(bytes_of(contents(out)))
        return codes

    def decode_many(self, codes):
        cdef Buffer scratch = Buffer()
        cdef Span spans[LANES]
        cdef list given = [as_bytes(code, "a code") for code in codes]
        cdef Py_ssize_t done = 0
        cdef int i, count
        keys = []
        while done < len(given):
            count = min(<Py_ssize_t>LANES, len(given) - done)
            for i in range(count):
                spans[i] = span_of(given[done + i])
            self.decode_spans(spans, count, scratch, False)
            for i in range(count):
                keys.append(bytes_of(spans[i]))
            done += count
        return keys
