"""Paths within JSON, such as `_id.$oid`: fields by name, and an array's elements from 1."""

import shlex
from collections.abc import Iterator
from itertools import islice
from typing import Any

from keystore._cli.notation import excerpt, show_json
from keystore._cli.sources.columns import find_name, is_position

_MISSING = object()


def field_at(record: Any, path: str) -> Any:
    """What `path` leads to. A field that has the whole path as its name wins."""
    if (found := _child(record, path)) is not _MISSING:
        return found
    failure = None
    cut = len(path)
    while (cut := path.rfind(".", 0, cut)) >= 0:
        if (inner := _child(record, path[:cut])) is not _MISSING:
            try:
                return field_at(inner, path[cut + 1 :])
            except ValueError as error:
                failure = failure or ValueError(f"within {path[:cut]!r}, {error}")
    if failure:
        raise failure
    if isinstance(record, dict):
        fields = ", ".join(map(excerpt, islice(record, 20)))
        raise ValueError(f"there is no field {path!r} among {fields or 'none'}")
    by_number = ": give an array's elements by number, from 1" * isinstance(record, list)
    raise ValueError(f"there is no field {path!r} in {excerpt(show_json(record))}{by_number}")


def _child(record: Any, name: str) -> Any:
    if isinstance(record, dict):
        if name in record:
            return record[name]
        matches = find_name(name, record)
        if len(matches) == 1:
            return list(record.values())[matches[0]]
    elif isinstance(record, list) and is_position(name) and 0 < int(name) <= len(record):
        return record[int(name) - 1]
    return _MISSING


def has_fields(record: Any, paths: tuple[str, ...]) -> bool:
    try:
        for path in paths:
            field_at(record, path)
    except ValueError:
        return False
    return True


def suggest_records(document: Any, key: tuple[str, ...]) -> str | None:
    """The --records flag for the longest array within `document` whose records have the `key`."""
    arrays = [(len(it), path) for path, it in _arrays(document, "", 6) if has_fields(it[0], key)]
    return f"--records {shlex.quote(max(arrays, key=lambda it: it[0])[1])}" if arrays else None


def _arrays(item: Any, path: str, depth: int) -> Iterator[tuple[str, list[Any]]]:
    """The arrays of objects or arrays that are at most `depth` objects deep, with their paths."""
    if isinstance(item, dict) and depth:
        for name, inner in item.items():
            yield from _arrays(inner, f"{path}.{name}" if path else name, depth - 1)
    elif path and isinstance(item, list) and item and isinstance(item[0], (dict, list)):
        yield path, item
