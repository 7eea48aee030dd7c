"""The first record of a store, which marks the file as ours and names its format."""

import struct
from typing import NamedTuple

from keystore._errors import CorruptionError, Error
from keystore._support.seal import seal, unseal

VERSION = 3

KEY = b"\x00keystore"
POSITION_KEY = b"\x00follows"  # of a replica's record of the commit that it holds
FOLLOWING_KEY = b"\x01"  # of the record that comes next in every store that has a table

_BODY = struct.Struct("<III")


class Header(NamedTuple):
    version: int
    next_number: int  # the next to be given to a table or a run
    table_sum: int  # of the seals of the named tables' records. It is 0 before format 3.


def pack(next_number: int, table_sum: int = 0) -> bytes:
    return seal(KEY, _BODY.pack(VERSION, next_number, table_sum))


def read(record: bytes | None, path: str) -> Header:
    body = unseal(KEY, record, f"{path}: the store's header")
    version = int.from_bytes(body[:4], "little")
    if version > VERSION:
        raise Error(
            f"{path} has format version {version}, and this keystore reads up to {VERSION}: upgrade"
        )
    body += bytes(4 if version < 3 else 0)
    if version < 1 or len(body) != _BODY.size:
        raise CorruptionError(f"{path}: the store's header is malformed")
    return Header._make(_BODY.unpack(body))
