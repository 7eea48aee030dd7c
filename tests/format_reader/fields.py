"""Varints, bit fields and checksums."""

from functools import cache


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, size):
        self.at += size
        assert self.at <= len(self.data)
        return self.data[self.at - size : self.at]

    def varint(self):
        number = shift = 0
        while (byte := self.take(1)[0]) >= 128:
            number, shift = number | (byte & 127) << shift, shift + 7
        return number | byte << shift

    def number(self, size):
        return int.from_bytes(self.take(size), "little")

    def sized(self):
        return self.take(self.varint())

    def rest(self):
        return self.take(len(self.data) - self.at)


@cache
def _crc_of_byte(crc):
    for _ in range(8):
        crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    return crc


def crc32c(data, earlier=0):
    """The checksum of `data`, or of that after some bytes whose checksum is `earlier`."""
    crc = earlier ^ 0xFFFFFFFF
    for byte in data:
        crc = crc >> 8 ^ _crc_of_byte((crc ^ byte) & 255)
    return crc ^ 0xFFFFFFFF


def unseal(key, record):
    assert int.from_bytes(record[:4], "little") == crc32c(key + record[4:])
    return record[4:]


def bits_of(data):
    """As a string of 0s and 1s, high bit first."""
    return "".join(format(byte, "08b") for byte in data)


def bytes_of(bits):
    """The reverse, with zeros to fill the last byte."""
    return bytes(int(bits[at : at + 8].ljust(8, "0"), 2) for at in range(0, len(bits), 8))
