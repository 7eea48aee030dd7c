"""The types that keys and values can have, and the options that name them."""

from __future__ import annotations

import json
import operator
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, TypedDict

from keystore._errors import CorruptionError, InvalidError
from keystore._types import messagepack, tuples
from keystore._types.converter import Converter
from keystore.codec._keys.key_codec import Kind, check_kind, prefix_end
from keystore.codec._values import snapshot

if TYPE_CHECKING:
    from datetime import timedelta

    from keystore.codec import Coder

MAX_KEY = 65535
MAX_VALUE = 1 << 30


def _json_int(item: Any) -> int:
    """What JSON does with a type that it does not know: anything with `__index__` is an int."""
    try:
        return operator.index(item)
    except TypeError:
        raise TypeError(f"Object of type {type(item).__name__} is not JSON serializable") from None


_encode_json = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":"), default=_json_int
).encode


def _pack_json(value: object) -> bytes:
    try:
        return _encode_json(value).encode("utf-8", "surrogatepass")
    except (ValueError, RecursionError) as error:
        raise InvalidError(f"a value is not JSON: {error}") from None


def _unpack_json(data: bytes) -> Any:
    try:
        return json.loads(data.decode("utf-8", "surrogatepass"))
    except ValueError as error:
        raise CorruptionError(f"a stored value is not JSON: {error}") from None


KEY_TYPES = {
    "bytes": Converter("bytes", "a key", MAX_KEY),
    "str": Converter("str", "a key", MAX_KEY),
    "int": Converter("int", "a key", MAX_KEY),
    "tuple": Converter("tuple", "a key", MAX_KEY, tuples.pack, tuples.unpack),
}
VALUE_TYPES = {
    "bytes": Converter("bytes", "a value", MAX_VALUE),
    "str": Converter("str", "a value", MAX_VALUE),
    "int": Converter("int", "a value", MAX_VALUE),
    "float": Converter("float", "a value", MAX_VALUE),
    "json": Converter("json", "a value", MAX_VALUE, _pack_json, _unpack_json),
    "msgpack": Converter("msgpack", "a value", MAX_VALUE, messagepack.pack, messagepack.unpack),
}


def require_prefixes(keys: Converter) -> None:
    if keys.name == "int":
        raise InvalidError("int keys have no prefixes; select them by a start and a stop")


def prefix_range(keys: Converter, prefix: object) -> tuple[bytes, bytes | None]:
    """The raw bounds of the keys that start with `prefix`."""
    name = keys.name
    if name == "int":  # tested here too, to spare every other range the call
        require_prefixes(keys)
    low = keys.pack_unlimited(prefix)
    # No tuple element starts with 0xff, but the rest of a string with a zero byte in it does.
    return low, low + b"\xff" if name == "tuple" else prefix_end(low)


def is_prefix(keys: Converter, prefix: bytes, key: bytes) -> bool:
    """Whether the raw `key` lies in the `prefix_range` of the raw `prefix`."""
    if not key.startswith(prefix):
        return False
    return keys.name != "tuple" or not key.startswith(b"\xff", len(prefix))


def seconds_to_live(ttl: object) -> float:
    """A checked `ttl`, of a table or of an entry."""
    seconds = ttl if type(ttl) is int or type(ttl) is float else _other_seconds(ttl)
    if not seconds > 0:
        raise InvalidError(f"ttl= takes a time above 0, or math.inf for no limit, not {ttl!r}")
    return seconds if seconds < 2**48 else float("inf")


def _other_seconds(ttl: object) -> float:
    import datetime
    import numbers

    if isinstance(ttl, datetime.timedelta):
        return ttl.total_seconds()
    if isinstance(ttl, numbers.Real) and not isinstance(ttl, bool):
        return float(ttl)
    raise TypeError(f"ttl= takes a number of seconds or a timedelta, not {ttl!r}")


class UntypedOptions(TypedDict, total=False):
    """The options that do not decide a table's types."""

    key_codec: Kind | None
    value_codec: str | Coder | None
    ttl: float | timedelta | None


class _Expiry(TypedDict, total=False):
    ttl: float


class Options(_Expiry):
    keys: Literal["bytes", "str", "int", "tuple"]
    values: Literal["bytes", "str", "int", "float", "json", "msgpack"]
    key_codec: Kind
    value_codec: str | Coder


DEFAULTS = {"keys": "bytes", "values": "bytes", "key_codec": "context", "value_codec": "none"}


def check_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options that were given, as a table records them. None counts as not given."""
    if unknown := given.keys() - DEFAULTS - {"ttl"}:
        raise TypeError(f"unknown option {min(unknown)!r}; choose from {', '.join(DEFAULTS)}, ttl")
    options = {name: value for name, value in given.items() if value is not None}
    for name, value in options.items():
        if name == "value_codec":
            options[name] = snapshot.describe(value)
        elif name == "ttl":
            seconds = seconds_to_live(value)
            options[name] = "inf" if seconds == float("inf") else seconds  # JSON has no infinity
        elif not isinstance(value, str):
            raise TypeError(f"{name}= takes a name, such as {DEFAULTS[name]!r}, not {value!r}")
        elif name == "key_codec":
            check_kind(value)
        elif value not in (types := KEY_TYPES if name == "keys" else VALUE_TYPES):
            raise InvalidError(f"unknown {name}={value!r}; choose from {', '.join(types)}")
    return options
