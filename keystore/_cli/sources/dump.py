"""The dump: JSON Lines that restore a store exactly.

    {"keystore_dump":1}
    {"table":"","keys":"str","values":"bytes","key_codec":"context","value_codec":"none"}
    {"key":"Ada","value":"1815"}
    {"key":"Bo","value_hex":"ff00"}
    {"end":2}

A table's line precedes its entries. Whatever JSON cannot hold exactly goes under `key_hex` or
`value_hex`, as the bytes that the store packs it into. The last line counts the entries, so
that a dump that was cut short is never taken for a whole one.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, BinaryIO

from keystore._cli.notation import parse_hex, tuple_from_json, tuple_to_json
from keystore._cli.sources.json_records import Record, read_records
from keystore._cli.sources.source import TYPES, Pair, Part, require_types, unpack
from keystore._cli.sources.text import Text, TextSource
from keystore._types import tuples
from keystore._types.options import DEFAULTS, KEY_TYPES, VALUE_TYPES, check_options
from keystore.codec import coder

VERSION = 1

Encode = Callable[[Any], str]


def write_dump(out: BinaryIO, parts: Iterable[Part], *, ascii_only: bool) -> None:
    exact = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode
    escaped = json.JSONEncoder(separators=(",", ":")).encode

    def write(line: bytes) -> None:
        out.write((escaped(json.loads(line)).encode() if ascii_only else line) + b"\n")

    write(escaped({"keystore_dump": VERSION}).encode())
    entries = 0
    for part in parts:
        options = dict(part.options)
        if not isinstance(codec := options["value_codec"], str):
            options.update(value_codec=codec.name, value_codec_options=codec.options)
        write(escaped({"table": part.name, **options}).encode())
        keys, values = options["keys"], options["values"]
        for key, value in part.pairs(keys, values):
            fields = _field(b"key", key, keys, exact), _field(b"value", value, values, exact)
            write(b"{%b,%b}" % fields)
            entries += 1
    write(escaped({"end": entries}).encode())


def _field(name: bytes, item: Any, kind: str, encode: Encode) -> bytes:
    try:
        return b'"%b":%b' % (name, encode(_to_json(item, kind)).encode())
    except ValueError:  # bytes that are not UTF-8, a lone surrogate, or a NaN
        return b'"%b_hex":"%b"' % (name, TYPES[kind].pack(item).hex().encode())


def _to_json(item: Any, kind: str) -> Any:
    if kind == "bytes":
        return item.decode()
    if kind != "tuple":
        return item
    array = tuple_to_json(item)
    if tuples.pack(tuple_from_json(array)) != tuples.pack(item):
        raise ValueError("the array loses the sign or payload of a NaN")
    return array


def _read_field(record: Record, name: str, kind: str) -> Any:
    if name not in record:
        if not isinstance(digits := record.get(f"{name}_hex"), str):
            raise ValueError(f"the entry has no {name}")
        return unpack(parse_hex(digits), kind)
    item = record[name]
    if kind == "tuple":
        return tuple_from_json(item)
    if kind != "json" and not isinstance(item, str):
        raise ValueError(f"the {name} must be a JSON string")
    return item.encode() if kind == "bytes" else item


class DumpSource(TextSource):
    """Reads what `write_dump` wrote."""

    def __init__(self, text: Text) -> None:
        super().__init__(text)
        self._records = read_records(text)
        self._record: Record = {}  # the next one to handle
        self._entries = 0

    def parts(self) -> Iterator[Part]:
        with self.locating_errors():
            version = next(self._records, {}).get("keystore_dump")
            if version != VERSION:
                raise ValueError(f"this release reads dumps of version {VERSION}, not {version!r}")
            self._advance()
            while True:
                yield self._part()
                for _ in self._entry_records():  # those that the caller did not want
                    pass
                if "end" in self._record:
                    break
            if self._record["end"] != self._entries:
                raise ValueError(f"the dump has {self._entries} entries, not {self._record['end']}")
            if next(self._records, None) is not None:
                raise ValueError("there is more after the dump's last line")

    def _advance(self) -> None:
        record = next(self._records, None)
        if record is None:
            raise ValueError('the dump is cut short: its last line must be {"end":COUNT}')
        self._record = record

    def _part(self) -> Part:
        record = self._record
        if not all(isinstance(record.get(name), str) for name in ("table", *DEFAULTS)):
            raise ValueError(f"expected a table's line, with table, {', '.join(DEFAULTS)}")
        if record["keys"] not in KEY_TYPES or record["values"] not in VALUE_TYPES:
            raise ValueError(f"unknown types: {record['keys']} keys, {record['values']} values")
        options = {name: record[name] for name in DEFAULTS}
        if "value_codec_options" in record:
            options["value_codec"] = coder(record["value_codec"], **record["value_codec_options"])
        check_options(options)
        self._advance()
        return Part(record["table"], options, partial(self._pairs, options))

    def _entry_records(self) -> Iterator[Record]:
        while "table" not in self._record and "end" not in self._record:
            yield self._record
            self._entries += 1
            self._advance()

    def _pairs(self, options: dict[str, Any], keys: str, values: str) -> Iterator[Pair]:
        for record in self._entry_records():
            require_types(options, keys, values)
            yield _read_field(record, "key", keys), _read_field(record, "value", values)
