"""Keys and values as text: in arguments, in input files and in output.

Text stands for bytes as file names do in Python: it is UTF-8, and a byte that is not UTF-8 is a
lone surrogate. A tuple is a JSON array, with a one-field object for each thing that JSON lacks.
A msgpack value is JSON with such objects too, whose names start with a dollar sign.
"""

import json
import math
import re
from collections.abc import Callable
from datetime import date, datetime
from decimal import Decimal
from typing import Any, NamedTuple
from uuid import UUID

from keystore._errors import CorruptionError, InvalidError
from keystore._types import messagepack
from keystore._types.options import MAX_KEY

# Python refuses to convert between decimal text and ints much longer than this.
_MAX_DECIMAL_BITS = 2048
_INT = re.compile(r"\s*[-+]?(?:[0-9]+|(0x)[0-9a-fA-F]+)\s*")
_FLOAT = re.compile(
    r"\s*[-+]?(([0-9]+(\.[0-9]*)?|\.[0-9]+)(e[-+]?[0-9]+)?|inf(inity)?|nan)\s*", re.I
)

# Of arrays and objects in JSON input. By default Python's `json` fails at about 1,000, less the
# calls under way, so a program could not read a deeper value back.
MAX_DEPTH = 900

_TAGS: dict[str, Callable[[str], Any]] = {
    "bytes": bytes.fromhex,
    "date": date.fromisoformat,
    "datetime": lambda text: datetime.fromisoformat(re.sub("Z$", "+00:00", text)),
    "float": float,
    "int": lambda digits: int(digits, 16),
    "uuid": UUID,
}
_MSGPACK_TAGS = ("$bytes", "$datetime", "$float", "$map", "$msgpack")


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


def parse_json(text: str, *, any_depth: bool = False) -> Any:
    try:
        item = json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"{error.msg.removesuffix(' at')} at character {error.pos + 1}"
        raise InvalidError(f"{excerpt(text)} is not valid JSON: {cause}") from error
    except RecursionError:
        raise _too_deep() from None
    except ValueError:
        raise InvalidError(f"{excerpt(text)} holds a number of too many digits") from None
    if not any_depth:
        check_depth(item, len(text))
    return item


def check_depth(item: Any, length: int) -> None:
    """Refuse JSON that is nested too deeply. `length` is that of the text that it was read from."""
    if length <= 2 * MAX_DEPTH:
        return
    level = [item]
    for _ in range(MAX_DEPTH + 1):
        containers = [it for it in level if isinstance(it, (list, dict))]
        if not containers:
            return
        level = [x for it in containers for x in (it.values() if isinstance(it, dict) else it)]
    raise _too_deep()


def _too_deep() -> InvalidError:
    return InvalidError(f"the JSON is nested deeper than the limit of {MAX_DEPTH} levels")


show_json: Callable[[Any], str] = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode


def element_to_json(item: Any) -> Any:
    """A tuple, or one of its elements, as an object that JSON can hold."""
    if isinstance(item, tuple):
        return [element_to_json(inner) for inner in item]
    if isinstance(item, bytes):
        return {"bytes": item.hex()}
    if isinstance(item, UUID):
        return {"uuid": str(item)}
    if isinstance(item, date):
        return {"datetime" if isinstance(item, datetime) else "date": item.isoformat()}
    if isinstance(item, float) and not math.isfinite(item):
        return {"float": str(item)}
    if isinstance(item, int) and item.bit_length() > _MAX_DECIMAL_BITS:
        return {"int": hex(item)}
    return item


def tuple_from_json(item: Any) -> tuple[Any, ...]:
    """The tuple that an array stands for. Anything but an array is a tuple of one element."""
    return tuple(map(element_from_json, item if isinstance(item, list) else [item]))


def element_from_json(item: Any) -> Any:
    """The inverse of `element_to_json`."""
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
            '{"bytes": HEX}, {"uuid": TEXT}, {"date": "2024-12-31"}, '
            '{"datetime": "2024-12-31T23:59:00"}, {"float": TEXT} or {"int": HEX}'
        ) from None


def _parse_tuple(text: str) -> tuple[Any, ...]:
    try:
        item = parse_json(text)
    except InvalidError:
        raise InvalidError(
            f'{excerpt(text)} is not a tuple key: write a JSON array, such as ["user", 42]'
        ) from None
    return tuple_from_json(item)


def _parse_int(text: str) -> int:
    if len(text) > 3 * MAX_KEY:  # a byte takes fewer than three digits
        raise InvalidError(f"{excerpt(text)} is over the limit of {MAX_KEY:,} bytes for an int")
    if not (match := _INT.fullmatch(text)):
        raise InvalidError(f"{excerpt(text)} is not a whole number")
    if match[1]:
        return int(text, 16)
    return int(text if len(text) < 100 else Decimal(text))  # `int` refuses very long text


def _show_int(number: int) -> str:
    return hex(number) if number.bit_length() > _MAX_DECIMAL_BITS else str(number)


def _parse_float(text: str) -> float:
    if not _FLOAT.fullmatch(text):
        raise InvalidError(f"{excerpt(text)} is not a number, such as 1.5, 2e-3, inf or nan")
    if math.isinf(number := float(text)) and "inf" not in text.lower():
        raise InvalidError(f"{excerpt(text)} is too large for a float")
    return number


def msgpack_to_json(item: Any) -> Any:
    """A msgpack value as an object that JSON can hold."""
    if isinstance(item, dict):
        if all(type(name) is str for name in item) and not _is_tagged(item):
            return dict(zip(item, map(msgpack_to_json, item.values()), strict=True))
        return {"$map": list(map(msgpack_to_json, item.items()))}
    if type(item) in (list, tuple):
        return list(map(msgpack_to_json, item))
    if item is None or isinstance(item, (str, int, float, bytes, datetime)):
        written = element_to_json(item)
        if isinstance(written, dict):
            return {f"${tag}": text for tag, text in written.items()}
        return written
    return {"$msgpack": messagepack.pack(item).hex()}  # an extension type


def msgpack_from_json(item: Any) -> Any:
    """The inverse of `msgpack_to_json`."""
    if isinstance(item, list):
        return list(map(msgpack_from_json, item))
    if not isinstance(item, dict):
        return item
    if not _is_tagged(item):
        return dict(zip(item, map(msgpack_from_json, item.values()), strict=True))
    ((tag, body),) = item.items()
    try:
        if tag == "$map":
            return {messagepack.as_key(key): value for key, value in msgpack_from_json(body)}
        if tag == "$msgpack":
            return messagepack.unpack(bytes.fromhex(body))
        return _TAGS[tag[1:]](body)
    except (CorruptionError, TypeError, ValueError):
        raise InvalidError(f"{excerpt(show_json(item))} is not a valid {tag}") from None


def _is_tagged(item: dict[str, Any]) -> bool:
    return len(item) == 1 and next(iter(item)) in _MSGPACK_TAGS


def parse_hex(text: str) -> bytes:
    try:
        return bytes.fromhex(text)
    except ValueError:
        raise InvalidError(f"{excerpt(text)} is not pairs of hexadecimal digits") from None


NOTATIONS = {
    "bytes": Notation(to_bytes, to_text),
    "str": Notation(str, str),
    "int": Notation(_parse_int, _show_int),
    "tuple": Notation(_parse_tuple, lambda key: show_json(element_to_json(key))),
    "float": Notation(_parse_float, repr),
    "json": Notation(parse_json, show_json),
    "msgpack": Notation(
        lambda text: msgpack_from_json(parse_json(text)),
        lambda value: show_json(msgpack_to_json(value)),
    ),
}
HEX = Notation(parse_hex, bytes.hex)
