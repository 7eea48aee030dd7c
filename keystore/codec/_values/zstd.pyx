"""Values as Zstandard frames.

A frame has no content size, checksum or dictionary ID, so its first five bytes never vary.
They are not stored.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from cpython.exc cimport PyErr_CheckSignals
from libc.stdint cimport uint8_t, uint32_t
from libc.string cimport memcpy

cimport cython

from keystore._support.buffer cimport bytes_of, span_of, store_le32
from keystore.codec._values.stored cimport ValueSnapshot

import zstandard

from keystore._errors import CorruptionError

cdef enum:
    MAX_BLOCK = 1 << 17
    PIECE = 1 << 20  # a longer value is compressed in pieces, so that Ctrl-C is answered

cdef bytes FRAME_START = b"\x28\xb5\x2f\xfd\x00"

_LEVEL = 3
_MAX_WINDOW = 2**23
_MAX_DICTIONARY = 32 * 1024
_SAMPLE_PER_DICTIONARY_BYTE = 16
_MAX_SAMPLES = 20_000  # the trainer's time grows with their number,
_MAX_SAMPLE_BYTES = 3 << 19  # and with their size
_SAMPLE_PIECE = 4096  # the trainer wants many samples, so long values are cut up
_TRAINING_SHARE = 0.75  # of the pieces. The trainer tests its dictionary on the rest.
_LEAST_TRAINING_BYTES = 8


def train(sample):
    """A dictionary for the sample, or no bytes if the sample is too small for one."""
    stride = 1 + max(len(sample) // _MAX_SAMPLES, sum(map(len, sample)) // _MAX_SAMPLE_BYTES)
    pieces = [
        value[start : start + _SAMPLE_PIECE]
        for value in sample[::stride]
        for start in range(0, len(value), _SAMPLE_PIECE)
    ]
    # Up to zstandard 0.25, the trainer subtracts 7 from the size of its share without checking it,
    # and then divides by zero or reads out of bounds.
    if sum(map(len, pieces[: int(len(pieces) * _TRAINING_SHARE)])) < _LEAST_TRAINING_BYTES:
        return b""
    size = min(_MAX_DICTIONARY, sum(map(len, pieces)) // _SAMPLE_PER_DICTIONARY_BYTE)
    try:
        # Given k and d, the trainer makes one pass instead of a search.
        trained = zstandard.train_dictionary(
            size, pieces, k=256, d=6, f=18, split_point=_TRAINING_SHARE, level=_LEVEL
        )
    except zstandard.ZstdError:
        return b""
    return bytes(trained.as_bytes())


cdef Py_ssize_t frame_size(Span body, Py_ssize_t length) noexcept:
    """Where a frame's blocks end. -1 if they are cut short, or too few to give `length` bytes."""
    cdef Py_ssize_t at = 1  # after the window's size
    cdef uint32_t head, kind
    while at + 3 <= body.size:
        head = body.data[at] | body.data[at + 1] << 8 | body.data[at + 2] << 16
        kind = head >> 1 & 3  # 0 is raw, 1 is a repeated byte, and 2 is compressed
        at += 3 + (1 if kind == 1 else head >> 3)
        length -= min(<uint32_t>MAX_BLOCK if kind == 2 else head >> 3, <uint32_t>MAX_BLOCK)
        if head & 1:
            return at if at <= body.size and length <= 0 else -1
    return -1


cdef bytes compress_in_pieces(compressor, bytes value):
    stream, view, pieces = compressor.compressobj(len(value)), memoryview(value), []
    for start in range(0, len(value), PIECE):
        PyErr_CheckSignals()
        pieces.append(stream.compress(view[start : start + PIECE]))
    return b"".join([*pieces, stream.flush()])


@cython.final
cdef class Frames:
    """Compresses and decompresses with one dictionary, which may be empty."""

    def __cinit__(self, bytes dictionary not None, int level):
        self.dictionary, self.level = dictionary, level
        self.compressors, self.decompressors = [], []

    cdef object _dictionary(self):
        return zstandard.ZstdCompressionDict(self.dictionary) if self.dictionary else None

    cdef bytes compress(self, bytes value, bytes header):
        """The header, and then the frame without its start."""
        cdef bytes frame
        try:
            compressor = self.compressors.pop() if self.compressors else zstandard.ZstdCompressor(
                self.level, self._dictionary(), write_content_size=False, write_dict_id=False
            )
            frame = compressor.compress(value) if len(value) <= PIECE else (
                compress_in_pieces(compressor, value)
            )
        except zstandard.ZstdError as error:
            if not self.dictionary:
                raise MemoryError(str(error)) from None
            raise CorruptionError(f"a zstd dictionary is damaged: {error}") from None
        self.compressors.append(compressor)
        if not frame.startswith(FRAME_START):
            return None
        return b"".join([header, memoryview(frame)[len(FRAME_START) :]])

    cdef bytes decompress(self, Span body, Py_ssize_t length, bint padded):
        cdef Py_ssize_t size = frame_size(body, length)
        if size < 0 or (
            size < body.size
            and (not padded or any(bytes_of(Span(body.data + size, body.size - size))))
        ):
            raise CorruptionError(f"a stored zstd value does not decode to its {length:,} bytes")
        # Given the content's size, zstd decodes straight into the result, and checks that size.
        cdef bytes frame = PyBytes_FromStringAndSize(NULL, size + 9)
        cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(frame)
        memcpy(out, span_of(FRAME_START).data, 4)
        out[4], out[5] = 0x80, body.data[0]
        store_le32(out + 6, length)
        memcpy(out + 10, body.data + 1, size - 1)
        try:
            decompress = self.decompressors.pop() if self.decompressors else (
                zstandard.ZstdDecompressor(self._dictionary(), _MAX_WINDOW).decompress
            )
            value = decompress(frame)
        except zstandard.ZstdError as error:
            raise CorruptionError(f"a stored zstd value is damaged: {error}") from None
        self.decompressors.append(decompress)
        return value


@cython.final
cdef class ZstdSnapshot(ValueSnapshot):
    """The payload is a trained dictionary, or nothing."""

    cdef Frames frames

    def __init__(self, str spec, bytes payload):
        super().__init__(spec, payload)
        self.frames = Frames(payload, _LEVEL)

    cdef bytes _shrink(self, bytes value, bytes header, Py_ssize_t limit):
        return self.frames.compress(value, header)

    cdef bytes _expand(self, Span body, Py_ssize_t length, bint padded):
        return self.frames.decompress(body, length, False)
