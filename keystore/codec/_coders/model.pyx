"""What every coder shares: the escape, and the loops over bytes.

A byte that the model knows is sent as its codeword, and any other as the escape's codeword and
then its own 8 bits. Then the model counts the byte.
The decoder makes the same updates, so both sides hold the same code before every symbol.

Invariant: a model's total stays below MAX_TOTAL, which keeps a tree's depth within WORD bits.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport SIZE_MAX
from libc.string cimport memcpy

cimport cython

from keystore.codec._codewords cimport peek_bits, put_bits

from keystore._errors import CorruptionError, InvalidError

cdef uint64_t TOTAL_LIMIT = <uint64_t>1 << 54
cdef uint64_t PAUSE_EVERY = 1 << 18

MAX_TOTAL = TOTAL_LIMIT


cdef class Model:
    """Live counts, and the code that follows from them. Each coder is a subclass."""

    def __init__(self, counts):
        """Start as if each byte had occurred `counts[byte]` times."""
        if len(counts) != BYTES or min(counts) < 0 or sum(counts) + 1 >= MAX_TOTAL:
            raise ValueError("a model needs 256 counts, with a sum below 2**54 - 1")
        self.total = sum(counts) + 1
        for byte in range(BYTES):
            self.known[byte] = counts[byte] > 0

    cdef int put(self, int symbol, BitWriter writer) except -1:
        """Write the codeword of a known byte, or of ESCAPE."""
        raise NotImplementedError

    cdef int get(self, BitReader* reader) noexcept:
        """Return the next symbol or INVALID, and move past the bits that were needed to tell."""
        return INVALID

    cdef int update(self, int byte) except -1:
        """Count a byte. `total` includes it already, and `known` does not yet."""
        raise NotImplementedError

    cpdef Model copy(self):
        """An independent model in the same state. Subclasses add their own fields."""
        cdef Model twin = type(self).__new__(type(self))
        memcpy(twin.known, self.known, BYTES)
        twin.total = self.total
        return twin

    @cython.final
    cdef inline int _advance(self, int byte) except -1:
        if self.total + 1 == TOTAL_LIMIT:
            raise InvalidError("the stream has reached its limit of 16 PiB")
        self.total += 1
        self.update(byte)
        self.known[byte] = True
        if self.total % PAUSE_EVERY == 0:  # give Ctrl-C and other threads a turn
            with nogil:
                pass
            PyErr_CheckSignals()
        return 0

    def write(self, bytes data not None, BitWriter writer not None, size_t limit=SIZE_MAX):
        """Encode `data`. Give up, and return False, once the writer holds over `limit` bytes."""
        cdef uint8_t byte
        for byte in data:
            if self.known[byte]:
                self.put(byte, writer)
            else:
                self.put(ESCAPE, writer)
                put_bits(writer, byte, 8)
            self._advance(byte)
            if writer.size > limit:
                return False
        return True

    def read(self, bytes data not None, size_t start, size_t stop, size_t limit=SIZE_MAX):
        """Decode up to `limit` whole codewords from bits `start` to `stop` of `data`.

        Returns the bytes, and the position of the first bit that they did not use.
        """
        cdef BitReader reader = BitReader(data, len(data), start)
        if not start <= stop <= 8 * reader.size:
            raise ValueError("the bits to read lie outside the data")
        limit = min(limit, stop - start)  # every byte takes a bit at least
        cdef bytes decoded = PyBytes_FromStringAndSize(NULL, limit)
        cdef char* out = PyBytes_AS_STRING(decoded)
        cdef size_t size = 0
        cdef int symbol
        while size < limit:
            symbol = self.get(&reader)
            if symbol == ESCAPE:
                symbol = peek_bits(&reader) >> 56
                reader.position += 8
                if self.known[symbol]:
                    symbol = INVALID
            if reader.position > stop:
                break
            if symbol == INVALID:
                raise CorruptionError("the encoded data is damaged: it holds an invalid codeword")
            out[size] = symbol
            size += 1
            start = reader.position
            self._advance(symbol)
        return decoded if size == limit else decoded[:size], start


def count_bytes(bytes data not None):
    """How often each of the 256 bytes occurs."""
    cdef uint64_t[BYTES] counts = [0] * 256
    cdef uint8_t byte
    for byte in data:
        counts[byte] += 1
    return counts
