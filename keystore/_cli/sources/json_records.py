"""JSON Lines: an object a line."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

from keystore._cli.notation import NOTATIONS, excerpt, parse_json, show_json, tuple_from_json
from keystore._cli.sources.delimited import find_name
from keystore._cli.sources.source import Layout, Pair, Part
from keystore._cli.sources.text import Text, TextSource

Record = dict[str, Any]


def read_records(text: Text) -> Iterator[Record]:
    for line in text.lines:
        if line := line.strip():
            if not line.startswith("{"):
                hint = "; `jq -c '.[]'` splits an array into lines" if line[0] == "[" else ""
                raise ValueError(f"expected one JSON object a line, not {excerpt(line)}{hint}")
            yield parse_json(line)


def _field(record: Record, name: str) -> Any:
    if name in record:
        return record[name]
    matches = find_name(name, record)
    if len(matches) != 1:
        fields = ", ".join(map(excerpt, islice(record, 20)))
        raise ValueError(f"there is no field {name!r} among {fields or 'none'}")
    return list(record.values())[matches[0]]


class JsonLinesSource(TextSource):
    """One field is the key. The value is another field, or else the whole object."""

    def __init__(self, text: Text, key: str, layout: Layout) -> None:
        super().__init__(text)
        self._key = key
        self._layout = layout
        self._records = read_records(text)

    def parts(self) -> Iterator[Part]:
        with self.locating_errors():
            first = list(islice(self._records, 1))
            textual = all(isinstance(_field(record, self._key), str) for record in first)
        self._records = chain(first, self._records)
        # Numbers keep their type and their order as tuples.
        yield Part("", {"keys": "str" if textual else "tuple", "values": "json"}, self._pairs)

    def _pairs(self, keys: str, values: str) -> Iterator[Pair]:
        name = self._layout.value
        for record in self._records:
            value = record if name is None else _field(record, name)
            if values != "json":
                value = NOTATIONS[values].parse(value if type(value) is str else show_json(value))
            yield self._convert_key(_field(record, self._key), keys), value

    def _convert_key(self, key: Any, kind: str) -> Any:
        if key is None:
            raise ValueError(f"the key, in field {self._key!r}, is null")
        if kind == "tuple":
            return tuple_from_json(key)
        if type(key) is str or (type(key) is int and self._layout.key_type):
            return NOTATIONS[kind].parse(str(key))
        raise ValueError(
            f"the key {excerpt(show_json(key))} is not a JSON string: pass --key-type tuple to "
            f"keep each key's type, or --key-type {kind} to store whole numbers as their digits"
        )
