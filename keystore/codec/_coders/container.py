"""The compressed file: a coder's stream, cut into frames that are checked before they are decoded.

    magic and version   89 4B 53 43, 01
    a frame             the coder's spec
    frames              the stream, 1 to 65,536 bytes each
    an empty frame
    a frame             the original's length (8 bytes) and CRC-32 (4 bytes)

A frame is its payload's size (4 bytes), the payload, and the CRC-32 of all sizes and payloads so
far (4 bytes). Numbers are little-endian.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

from keystore._errors import CorruptionError, Error
from keystore.codec._coders.coder import Coder, from_spec, to_spec

_MAGIC = b"\x89KSC"
_VERSION = 1
_MAX_PAYLOAD = 2**16
_WORD = struct.Struct("<I")
_SUMMARY = struct.Struct("<QI")


def compress(source: BinaryIO, coder: Coder) -> Iterator[bytes]:
    """Yield the pieces of the compressed file, reading `source` as they are needed."""
    yield _MAGIC + bytes([_VERSION])
    checksum = 0
    for payload in _payloads(source, coder):
        frame = _WORD.pack(len(payload)) + payload
        checksum = zlib.crc32(frame, checksum)
        yield frame + _WORD.pack(checksum)


def _payloads(source: BinaryIO, coder: Coder) -> Iterator[bytes]:
    yield to_spec(coder).encode("ascii")
    encoder, length, checksum, encoded = coder.encoder(), 0, 0, b""
    while data := source.read(_MAX_PAYLOAD):
        length, checksum = length + len(data), zlib.crc32(data, checksum)
        encoded += encoder.feed(data)
        while len(encoded) >= _MAX_PAYLOAD:
            yield encoded[:_MAX_PAYLOAD]
            encoded = encoded[_MAX_PAYLOAD:]
    yield encoded + encoder.finish()
    yield b""
    yield _SUMMARY.pack(length, checksum)


def decompress(source: BinaryIO) -> Iterator[bytes]:
    """Yield the pieces of the original. Damage raises an error before it can reach one."""
    if source.read(len(_MAGIC)) != _MAGIC:
        raise Error("the input was not made by `keystore compress`")
    (version,) = _read_exactly(source, 1)
    if version != _VERSION:
        raise Error(f"the input has format version {version}; this keystore reads {_VERSION}")
    payloads = _checked_payloads(source)
    decoder = from_spec(next(payloads).decode("ascii", "replace")).decoder()
    length = checksum = 0
    while payload := next(payloads):
        data = decoder.feed(payload)
        length, checksum = length + len(data), zlib.crc32(data, checksum)
        yield data
    decoder.finish()
    if next(payloads) != _SUMMARY.pack(length, checksum):
        raise CorruptionError("the decoded data does not match the original's length and checksum")
    if source.read(1):
        raise CorruptionError("the input goes on after the end of the compressed data")


def _checked_payloads(source: BinaryIO) -> Iterator[bytes]:
    checksum, offset = 0, len(_MAGIC) + 1
    while True:
        header = _read_exactly(source, _WORD.size)
        (size,) = _WORD.unpack(header)
        if size > _MAX_PAYLOAD:
            raise CorruptionError(f"the input is damaged: the frame at byte {offset:,} is too long")
        payload = _read_exactly(source, size)
        checksum = zlib.crc32(header + payload, checksum)
        if _read_exactly(source, _WORD.size) != _WORD.pack(checksum):
            raise CorruptionError(
                f"the input is damaged: bad checksum in the frame at byte {offset:,}"
            )
        offset += size + 2 * _WORD.size
        yield payload


def _read_exactly(source: BinaryIO, size: int) -> bytes:
    data = source.read(size)
    if len(data) < size:
        raise CorruptionError("the input is cut short")
    return data
