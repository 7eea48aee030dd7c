"""The dump: JSON Lines that restore a store exactly.

    {"keystore_dump":1}
    {"table":"","keys":"str","values":"bytes","key_codec":"context","value_codec":"none"}
    {"key":"Ada","value":"1815"}
    {"key":"Bo","value_hex":"ff00"}
    {"end":2}

A table's line precedes its entries. Whatever JSON cannot hold exactly goes under `key_hex` or
`value_hex`, as the bytes that the store packs it into. The last line counts the entries, so
that a dump that was cut short is never taken for a whole one.

A table with a ttl has that in its line, and each entry that expires has the time under `expires`.
"""

import json
import math
import re
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, BinaryIO

from keystore._cli.notation import (
    element_from_json,
    element_to_json,
    msgpack_from_json,
    msgpack_to_json,
    parse_hex,
    parse_json,
    tuple_from_json,
)
from keystore._cli.sources.json_records import check_start_of_object
from keystore._cli.sources.source import Pair, Part, require_types, unpack
from keystore._cli.sources.text import LONG, Text, TextSource
from keystore._types.converter import Converter
from keystore._types.options import DEFAULTS, KEY_TYPES, MAX_VALUE, VALUE_TYPES, check_options
from keystore.codec import coder

VERSION = 2  # only of a dump with a ttl, which a release that reads version 1 would silently lose

_MAX_LINE = 6 * MAX_VALUE + LONG  # in a JSON string, a control character takes six bytes

Record = dict[str, Any]

_exact = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode
_escaped = json.JSONEncoder(separators=(",", ":")).encode


def is_dump(start: str) -> bool:
    return bool(re.match(r'\s*\{\s*"keystore_dump"\s*:', start))


def write_dump(out: BinaryIO, parts: Iterable[Part], *, ascii_only: bool) -> None:
    def write(record: Record) -> None:
        out.write(_escaped(record).encode() + b"\n")

    parts = list(parts)
    write({"keystore_dump": VERSION if any(part.timed_pairs for part in parts) else 1})
    entries = 0
    for part in parts:
        options = dict(part.options)
        if not isinstance(codec := options["value_codec"], str):
            options.update(value_codec=codec.name, value_codec_options=codec.options)
        if options.get("ttl") == math.inf:
            options["ttl"] = "inf"
        write({"table": part.name, **options})
        types = options["keys"], options["values"]
        pairs, timed = (part.timed_pairs or part.pairs)(*types), bool(part.timed_pairs)
        entries += write_entries(out, pairs, *types, ascii_only=ascii_only, timed=timed)
    write({"end": entries})


def write_entries(
    out: BinaryIO,
    pairs: Iterable[Pair],
    keys: str,
    values: str | None,
    *,
    ascii_only: bool,
    timed: bool = False,
) -> int:
    """Write a line for each entry, and count them. If `values` is None, they are left out."""
    count = 0
    for key, value in pairs:
        fields = json_field(b"key", key, KEY_TYPES[keys])
        if values:
            given = value.value if timed else value
            fields += b"," + json_field(b"value", given, VALUE_TYPES[values])
        if timed and value.deadline != math.inf:
            fields += b',"expires":%.3f' % value.deadline
        line = b"{%b}" % fields
        out.write((_escaped(json.loads(line)).encode() if ascii_only else line) + b"\n")
        count += 1
    return count


def json_field(name: bytes, item: Any, converter: Converter) -> bytes:
    try:
        return b'"%b":%b' % (name, _exact(_to_json(item, converter)).encode())
    except ValueError:  # bytes that are not UTF-8, a lone surrogate, or a NaN
        return b'"%b_hex":"%b"' % (name, converter.pack(item).hex().encode())


def _to_json(item: Any, converter: Converter) -> Any:
    kind = converter.name
    if kind == "bytes":
        return item.decode()
    if kind in ("str", "json"):
        return item
    written = msgpack_to_json(item) if kind == "msgpack" else element_to_json(item)
    if kind != "int" and converter.pack(_from_json(written, kind, "")) != converter.pack(item):
        raise ValueError("JSON loses the sign or payload of a NaN")
    return written


def _read_field(record: Record, name: str, converter: Converter) -> Any:
    if name in record:
        return _from_json(record[name], converter.name, name)
    if not isinstance(digits := record.get(f"{name}_hex"), str):
        raise ValueError(f"the entry has no {name}")
    return unpack(parse_hex(digits), converter)


def _from_json(item: Any, kind: str, name: str) -> Any:
    if kind == "tuple":
        return tuple_from_json(item)
    if kind == "msgpack":
        return msgpack_from_json(item)
    if kind in ("int", "float"):
        number = element_from_json(item)
        if type(number) is not int and not (kind == "float" and type(number) is float):
            raise ValueError(f"the {name} must be a {'whole ' * (kind == 'int')}number")
        return number
    if kind != "json" and not isinstance(item, str):
        raise ValueError(f"the {name} must be a JSON string")
    return item.encode() if kind == "bytes" else item


def _limit(start: str) -> int:
    check_start_of_object(start, ("key", "key_hex"))
    return _MAX_LINE


def _read_records(text: Text) -> Iterator[Record]:
    for line in text.lines(_limit, "the value"):
        if line := line.strip():
            record = parse_json(line, any_depth=True)  # a program may have stored a deeper value
            if not isinstance(record, dict):
                raise ValueError("each line of a dump must be a JSON object")
            yield record


class DumpSource(TextSource):
    """Reads what `write_dump` wrote."""

    def __init__(self, text: Text) -> None:
        super().__init__(text)
        self._records = _read_records(text)
        self._record: Record = {}  # the next one to handle
        self._entries = 0

    def parts(self) -> Iterator[Part]:
        with self.locating_errors():
            version = next(self._records, {}).get("keystore_dump")
            if version not in (1, VERSION):
                raise ValueError(
                    f"this release reads dumps of version 1 or {VERSION}, not {version!r}"
                )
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
        if (ttl := record.get("ttl")) is not None:
            options["ttl"] = math.inf if ttl == "inf" else ttl
        check_options(options)
        self._advance()
        timed = None if ttl is None else partial(self._timed_pairs, options)
        return Part(record["table"], options, partial(self._pairs, options), timed)

    def _entry_records(self) -> Iterator[Record]:
        while "table" not in self._record and "end" not in self._record:
            yield self._record
            self._entries += 1
            self._advance()

    def _pairs(self, options: dict[str, Any], keys: str, values: str) -> Iterator[Pair]:
        for record in self._entry_records():
            require_types(options, keys, values)
            key = _read_field(record, "key", KEY_TYPES[keys])
            yield key, _read_field(record, "value", VALUE_TYPES[values])

    def _timed_pairs(self, options: dict[str, Any], keys: str, values: str) -> Iterator[Pair]:
        from keystore._expiry.table import Expiring

        for key, value in self._pairs(options, keys, values):
            deadline = self._record.get("expires", math.inf)
            if type(deadline) not in (int, float) or not deadline >= 0:
                raise ValueError("expires must be a number of seconds since 1970")
            yield key, Expiring(value, min(deadline, 2**48))
