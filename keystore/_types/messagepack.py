"""Values as MessagePack. The library is imported when the first such value is read or written."""

from __future__ import annotations

import operator
from functools import cache
from typing import Any

from keystore._errors import CorruptionError, InvalidError


@cache
def library() -> Any:
    import msgpack

    return msgpack


def pack(value: object) -> bytes:
    try:
        data: bytes = library().packb(
            value, datetime=True, default=_other, unicode_errors="surrogatepass"
        )
    except (ValueError, OverflowError, RecursionError) as error:
        raise InvalidError(f"a value does not fit msgpack: {error}") from None
    return data


def _other(item: Any) -> int:
    """What msgpack does with an object that it cannot pack: anything with `__index__` is an int."""
    from datetime import datetime

    if isinstance(item, int):
        raise OverflowError("an int must be from -2**63 to 2**64 - 1")
    if isinstance(item, datetime):
        raise TypeError("msgpack takes a datetime only with a time zone, as from astimezone()")
    try:
        return operator.index(item)
    except TypeError:
        raise TypeError(f"a msgpack value cannot hold a {type(item).__name__}") from None


def unpack(data: bytes) -> Any:
    try:
        try:
            return _unpack(data, timestamp=3)
        except (TypeError, OverflowError, ValueError):
            # msgpack writes two things that it cannot read back by default: a dict with tuples as
            # its keys, and a time outside the years of `datetime`.
            return _unpack(data, timestamp=0, object_pairs_hook=_dict, list_hook=_list)
    except (TypeError, ValueError, RecursionError) as error:
        raise CorruptionError(f"a stored value is not msgpack: {error!r}") from None


def _unpack(data: bytes, **options: Any) -> Any:
    return library().unpackb(data, strict_map_key=False, unicode_errors="surrogatepass", **options)


def _dict(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    return {as_key(_time(key)): _time(value) for key, value in pairs}


def _list(items: list[Any]) -> list[Any]:
    return list(map(_time, items))


def _time(item: Any) -> Any:
    """A `Timestamp` as a datetime, if there is one for it."""
    try:
        return item.to_datetime() if isinstance(item, library().Timestamp) else item
    except (OverflowError, ValueError):
        return item


def as_key(item: Any) -> Any:
    """An array that is a dict's key was a tuple."""
    return tuple(map(as_key, item)) if isinstance(item, list) else item
