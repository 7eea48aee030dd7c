"""Checksums. A sealed record is 4 bytes of CRC-32C, little-endian, and then its body.

The checksum covers the record's key and then the body, so a record under the wrong key fails.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from keystore._support.buffer cimport load_le32, span_of, store_le32

from keystore._errors import CorruptionError

cdef extern from "keystore/_support/crc32c.h":
    void crc_prepare()
    uint32_t (*crc_update)(uint32_t, const uint8_t*, size_t) noexcept
    uint32_t crc_portable(uint32_t, const uint8_t*, size_t)

cdef uint32_t ONES = 0xFFFFFFFFU

crc_prepare()
USES_HARDWARE = crc_update != crc_portable


cdef uint32_t checksum(Span name, Span body) noexcept:
    return ~crc_update(crc_update(ONES, name.data, name.size), body.data, body.size)


cdef uint32_t extend_checksum(uint32_t so_far, Span more) noexcept:
    """The checksum of some bytes and `more`, from that of those bytes. That of none is 0."""
    return ~crc_update(~so_far, more.data, more.size)


cdef bint is_sealed(Span name, Span record) noexcept:
    return record.size >= SEAL_SIZE and load_le32(record.data) == checksum(
        name, Span(record.data + SEAL_SIZE, record.size - SEAL_SIZE)
    )


def crc32c(bytes name not None, bytes body not None):
    return checksum(span_of(name), span_of(body))


def crc32c_portable(bytes data not None):
    """What a processor without the instruction computes."""
    return <uint32_t>~crc_portable(ONES, span_of(data).data, len(data))


cpdef bytes seal(bytes name, bytes body):
    if name is None or body is None:
        raise TypeError("a record's key and body are bytes, not None")
    cdef bytes record = PyBytes_FromStringAndSize(NULL, SEAL_SIZE + len(body))
    cdef uint8_t* out = <uint8_t*>PyBytes_AS_STRING(record)
    store_le32(out, checksum(span_of(name), span_of(body)))
    memcpy(out + SEAL_SIZE, span_of(body).data, len(body))
    return record


def unseal(bytes name not None, bytes record, str what):
    """A record's body. `what` names the record if it is missing or damaged."""
    if record is None:
        raise CorruptionError(f"{what} is missing")
    if not is_sealed(span_of(name), span_of(record)):
        raise CorruptionError(f"{what} fails its checksum")
    return record[SEAL_SIZE:]
