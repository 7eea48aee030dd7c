"""Entries from JSON, whether that is JSON Lines or one document, and telling the two apart."""

import json
import re
import shlex
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from keystore._cli.notation import NOTATIONS, excerpt, parse_json, show_json, tuple_from_json
from keystore._cli.sources.columns import find_name, is_position
from keystore._cli.sources.json_document import Member, read_document, read_records
from keystore._cli.sources.json_paths import field_at, suggest_records
from keystore._cli.sources.layout import FOR_FILES, Layout
from keystore._cli.sources.source import Pair, Part
from keystore._cli.sources.text import Text, TextSource, check_key_text
from keystore._types.options import MAX_VALUE

_LIKELY_OPENING = re.compile(r'\[?\s*\{\s*"|\[\s*[-"\d\[]')
_WRAPPER_FIELDS = 20  # an object with more members is a table, not a wrapping around one


def detect_json(text: Text, has_key: bool) -> str | None:
    """The format, by content: jsonl if the first of several lines is JSON, json, or None."""
    start = text.start.strip()
    if not start.startswith(("{", "[")):
        return None
    line, *more = re.split("[\r\n]", start, maxsplit=1)
    if has_key and start[0] == "{" and not more:
        return "jsonl"
    try:
        json.loads(line)
    except json.JSONDecodeError as error:
        goes_on = error.pos >= len(line.rstrip()) or not (more or text.whole)
        is_document = _LIKELY_OPENING.match(start) and (goes_on or (not more and '":' in line))
        return "json" if is_document and error.msg != "Extra data" else None
    except (RecursionError, ValueError):  # past a limit, which the reading will name
        pass
    return "jsonl" if more else "json"


def is_one_flat_array(text: Text) -> bool:
    """Whether the text is one line with an array of no objects, which may also be a tuple key."""
    line = text.start.strip()
    with suppress(RecursionError, ValueError):
        if text.whole and line.startswith("[") and not re.search("[\r\n]", line):
            return not any(isinstance(item, dict) for item in json.loads(line)[:1])
    return False


def check_start_of_object(start: str, key_fields: Iterable[str]) -> None:
    """Refuse a long object whose `start` ends within a string that is a key, and too long."""
    for cut in range(6):  # it may end within an escape, such as \u00e9
        with suppress(json.JSONDecodeError, RecursionError):
            record = json.loads(start[: len(start) - cut] + '"}')
            for name in key_fields:
                for at in find_name(name, record):
                    key = list(record.values())[at]
                    check_key_text(key if isinstance(key, str) else "")
            return


class JsonSource(TextSource):
    """With --key, each line or array element is a record, and some of its fields are the key.

    Without it, the keys are the names in one object, or the elements of one array.
    """

    def __init__(self, text: Text, layout: Layout, *, document: bool) -> None:
        super().__init__(text)
        layout.allow_only("JSON", *FOR_FILES, "records", "key", "value", "row")
        self._layout = layout
        self._only_keys = not layout.key and text.start.lstrip().startswith("[")
        self._entries = 0
        self._members = self._read_lines()
        if layout.records is not None:
            self._only_keys = False  # until the first member shows otherwise
            self._members = read_records(text, self._limit, layout.records)
            if layout.key:
                self._members = ((None, record) for _, record in self._members)
            return
        if document:
            self._members = read_document(text, self._limit, objects_are_records=bool(layout.key))
        if not (layout.key or layout.format):
            what = "array, whose elements" if self._only_keys else "object, whose names"
            self.notes.append(f"{self.name} is read as one JSON {what} are the keys")
        elif not (document or layout.format) and text.start.lstrip().startswith("["):
            self.notes.append(
                f"{self.name} is read as a JSON array on each line (--format tsv reads it as text)"
            )

    def advice(self) -> str:
        layout = self._layout
        guessed = not (layout.format or layout.key or layout.records) and self._entries < 2
        return "; if the file is not JSON, pass --format lines" if guessed else ""

    def _limit(self, start: str) -> int:
        check_key_text(start if self._only_keys else "")
        check_start_of_object(start, self._layout.key)
        return MAX_VALUE

    def _read_lines(self) -> Iterator[Member]:
        by_number = all(is_position(path.partition(".")[0]) for path in self._layout.key)
        for line in self.text.lines(self._limit, "the JSON value"):
            if line := line.strip():
                if not line.startswith(("{", "[") if by_number else "{"):
                    hint = "; for one array of them, pass --format json" * line.startswith("[")
                    raise ValueError(f"expected one JSON object a line, not {excerpt(line)}{hint}")
                yield None, parse_json(line)

    def parts(self) -> Iterator[Part]:
        with self.locating_errors():
            first = list(islice(self._members, 1))
            if self._layout.records is not None and not self._layout.key:
                self._only_keys = any(name is None for name, _ in first)
            textual = all(isinstance(self._key(*member), str) for member in first)
        self._members = chain(first, self._members)
        # As tuples, numbers keep their type and their order.
        keys = "str" if textual and len(self._layout.key) < 2 else "tuple"
        yield Part("", {"keys": keys, "values": "str" if self._only_keys else "json"}, self._pairs)

    def _key(self, name: str | None, record: Any) -> Any:
        """A member's key, as JSON."""
        if name is not None:
            return name
        if self._only_keys:
            if isinstance(record, (dict, list)):
                raise ValueError("name the key's field with --key, or in an array its number")
            if self._layout.value is not None or self._layout.row:
                raise ValueError("these elements have no fields: leave out --value and --row")
        fields = self._layout.key
        try:
            elements = [field_at(record, field) for field in fields] or [record]
        except ValueError as error:
            flag = self._layout.records is None and suggest_records(record, fields)
            advice = f"; for the records within it, pass {flag}" if flag else ""
            raise ValueError(f"{error}{advice}") from None
        if None in elements:
            where = f", in field {fields[elements.index(None)]!r}," if fields else ""
            raise ValueError(f"the key{where} is null")
        return elements if len(elements) > 1 else elements[0]

    def _pairs(self, keys: str, values: str) -> Iterator[Pair]:
        self._layout.require_tuples(keys)
        field, noted = self._layout.value, False
        only_field = self._layout.key[0] if len(self._layout.key) == 1 else None
        stored_fields = 0
        wrapped: list[str] = []  # the flags for arrays of records within the first entries
        for name, record in self._members:
            self._entries += 1
            if self._entries <= _WRAPPER_FIELDS:
                whole = record if name is None else {name: record}
                wrapped += filter(None, [suggest_records(whole, self._layout.key)])
                stored_fields = self._count_stored_fields(record)
            key = record.get(only_field) if type(record) is dict else None
            if not (type(key) is str and keys == "str"):  # else it is right as it is
                key = self._convert_key(self._key(name, record), keys)
            value = "" if self._only_keys else record if field is None else field_at(record, field)
            if field is not None and not noted and len(record) > stored_fields:
                noted = True
                self.notes.append(
                    f"{self.where()}: other fields are left out: --row, in place of --value, "
                    "keeps the whole record as the value"
                )
            if values not in ("json", "msgpack"):
                value = NOTATIONS[values].parse(value if type(value) is str else show_json(value))
            yield key, value
        few = self._entries <= (1 if self._layout.key else _WRAPPER_FIELDS)
        if wrapped and few and self._layout.records is None:
            self.notes.append(
                f"{self.name} has an array of records within it: for an entry from each, pass "
                f"{wrapped[-1]}{'' if self._layout.key else ' and --key'}"
            )

    def _count_stored_fields(self, record: Any) -> int:
        """How many of a record's own fields the key and the value come from."""
        paths = (*self._layout.key, self._layout.value or "")
        whole = record if isinstance(record, dict) else ()
        return len({path if path in whole else path.partition(".")[0] for path in paths})

    def _convert_key(self, key: Any, kind: str) -> Any:
        if kind == "tuple":
            try:
                return tuple_from_json(key)
            except ValueError as error:
                raise ValueError(f"{error}{self._path_advice(key)}") from None
        if type(key) is str or (type(key) is int and (kind == "int" or self._layout.key_type)):
            return NOTATIONS[kind].parse(str(key))
        problem = f"the key {excerpt(show_json(key))} does not fit a table of {kind} keys: "
        if type(key) is int:
            problem += f"--key-type {kind} stores whole numbers as their digits, and "
        problem += "in a new table, --key-type tuple keeps each key's type"
        raise ValueError(problem + self._path_advice(key))

    def _path_advice(self, key: Any) -> str:
        """For a key that is an object, such as MongoDB's {"$oid": ...}, the path into it."""
        paths = self._layout.key
        for path, item in zip(paths, key if len(paths) > 1 else [key], strict=False):
            if isinstance(item, dict) and item:
                inner = shlex.quote(f"{path}.{next(iter(item))}")
                return f"; for a field within it, pass --key {inner}"
        return ""
