"""Keys and values as text: in arguments, in input files and in output.

Text stands for bytes as file names do in Python: it is UTF-8, and a byte that is not UTF-8 is a
lone surrogate. A tuple is a JSON array, with a one-field object for each thing that JSON lacks.
"""

import json
import math
from collections.abc import Callable
from typing import Any, NamedTuple
from uuid import UUID

from keystore._errors import InvalidError

# Python refuses to convert between decimal text and ints much longer than this.
_MAX_DECIMAL_BITS = 2048

_TAGS: dict[str, Callable[[str], Any]] = {
    "bytes": bytes.fromhex,
    "float": float,
    "int": lambda digits: int(digits, 16),
    "uuid": UUID,
}


class Notation(NamedTuple):
    """How one type of key or value is read from text, and written as text."""

    parse: Callable[[str], Any]
    show: Callable[[Any], str]


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def to_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


def excerpt(text: str) -> str:
    """Quote text for a message, cut short if it is long."""
    return repr(text) if len(text) <= 60 else repr(text[:60]) + "..."


def parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
    except (ValueError, RecursionError) as error:
        cause = str(error)
    raise InvalidError(f"{excerpt(text)} is not valid JSON: {cause}")


show_json: Callable[[Any], str] = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def tuple_to_json(item: Any) -> Any:
    """A tuple, or one of its elements, as an object that JSON can hold."""
    if isinstance(item, tuple):
        return [tuple_to_json(inner) for inner in item]
    if isinstance(item, bytes):
        return {"bytes": item.hex()}
    if isinstance(item, UUID):
        return {"uuid": str(item)}
    if isinstance(item, float) and not math.isfinite(item):
        return {"float": str(item)}
    if isinstance(item, int) and item.bit_length() > _MAX_DECIMAL_BITS:
        return {"int": hex(item)}
    return item


def tuple_from_json(item: Any) -> tuple[Any, ...]:
    """The inverse of `tuple_to_json`. Anything but an array is a tuple of one element."""
    return tuple(map(_element_from_json, item if isinstance(item, list) else [item]))


def _element_from_json(item: Any) -> Any:
    if isinstance(item, list):
        return tuple_from_json(item)
    if not isinstance(item, dict):
        return item
    try:
        ((tag, text),) = item.items()
        return _TAGS[tag](text)
    except (AttributeError, KeyError, TypeError, ValueError):
        raise InvalidError(
            f"{excerpt(show_json(item))} is not a tuple element: an object must be "
            '{"bytes": HEX}, {"uuid": TEXT}, {"float": TEXT} or {"int": HEX}'
        ) from None


def _parse_tuple(text: str) -> tuple[Any, ...]:
    try:
        item = parse_json(text)
    except InvalidError:
        raise InvalidError(
            f'{excerpt(text)} is not a tuple key: write a JSON array, such as ["user", 42]'
        ) from None
    return tuple_from_json(item)


def parse_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise InvalidError(f"{excerpt(text)} is not pairs of hexadecimal digits") from None


NOTATIONS = {
    "bytes": Notation(to_bytes, to_text),
    "str": Notation(str, str),
    "tuple": Notation(_parse_tuple, lambda key: show_json(tuple_to_json(key))),
    "json": Notation(parse_json, show_json),
}
HEX = Notation(parse_hex, bytes.hex)
