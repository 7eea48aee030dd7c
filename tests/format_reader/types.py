"""From raw keys and values to Python's objects."""

import json
import struct
from datetime import date, datetime, timedelta, timezone
from uuid import UUID

import msgpack

from tests.format_reader.fields import Reader

CONSTANTS = {0x00: None, 0x26: False, 0x27: True}


def key_of(kind, raw):
    if kind not in ("tuple", "int"):
        return value_of(kind, raw)
    reader, elements = Reader(raw), []
    while reader.at < len(raw):
        elements.append(_element(reader))
    if kind == "tuple":
        return tuple(elements)
    (number,) = elements
    return number


def value_of(kind, raw):
    if kind == "bytes":
        return raw
    if kind == "int":
        return struct.unpack(">Q", raw)[0] - 2**63
    if kind == "float":
        return struct.unpack(">d", raw)[0]
    if kind == "msgpack":
        return msgpack.unpackb(raw, timestamp=3, strict_map_key=False)
    text = raw.decode("utf-8", "surrogatepass")
    return {"str": str, "json": json.loads}[kind](text)


def _element(reader):
    code = reader.take(1)[0]
    if code in CONSTANTS:
        return CONSTANTS[code]
    if code in (0x01, 0x02):
        data = b"".join(_until_end(reader, b"\0", lambda: reader.take(1)))
        return data if code == 0x01 else value_of("str", data)
    if code == 0x05:
        return tuple(_until_end(reader, None, lambda: _element(reader)))
    if 0x0A <= code <= 0x1E:
        return _integer(reader, code - 0x14)
    number = int.from_bytes(reader.take({0x30: 16, 0x40: 3}.get(code, 8)), "big")
    if code == 0x21:
        number ^= 1 << 63 if number >> 63 else 2**64 - 1
        return struct.unpack(">d", number.to_bytes(8, "big"))[0]
    if code == 0x30:
        return UUID(int=number)
    if code == 0x40:
        return date.min + timedelta(days=number)
    zone = {0x41: None, 0x42: timezone.utc}[code]
    return (datetime.min + timedelta(microseconds=number)).replace(tzinfo=zone)


def _until_end(reader, escaped, take_one):
    """Items up to the closing 00. The bytes 00 ff stand for `escaped`."""
    while True:
        if reader.data.startswith(b"\0\xff", reader.at):
            reader.take(2)
            yield escaped
        elif reader.data[reader.at]:
            yield take_one()
        else:
            reader.take(1)
            return


def _integer(reader, rank):
    def take(size):
        return int.from_bytes(bytes(b ^ 255 if rank < 0 else b for b in reader.take(size)), "big")

    magnitude = take(abs(rank) if abs(rank) <= 8 else take(abs(rank) - 8))
    return -magnitude if rank < 0 else magnitude
