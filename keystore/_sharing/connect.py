"""`keystore.connect`, `list_stores` and `drop_store`."""

from __future__ import annotations

import math
import numbers
from typing import TYPE_CHECKING, Any

from keystore._api.overloads import types_of_connect
from keystore._api.store import Store, StrPath, real_path
from keystore._errors import InvalidError
from keystore._sharing import link, store
from keystore._types.options import check_options
from keystore.codec import Coder

if TYPE_CHECKING:
    from datetime import timedelta

DEFAULT_NAME = "default"
SERVER_TIMEOUT = 10.0
TURN_TIMEOUT = 20.0

_LONGEST = 2_000_000  # seconds. The server counts milliseconds in 32 bits.


@types_of_connect
def connect(
    url: str,
    *,
    name: str = DEFAULT_NAME,
    replica: StrPath | None = None,
    max_staleness: float = 0,
    readonly: bool = False,
    server_timeout: float = SERVER_TIMEOUT,
    turn_timeout: float = TURN_TIMEOUT,
    keys: str | None = None,
    values: str | None = None,
    key_codec: str | None = None,
    value_codec: str | Coder | None = None,
    ttl: float | timedelta | None = None,
) -> Store[Any, Any]:
    """Open the store `name` in a PostgreSQL database, and create it unless `readonly`.

    Reads come from a copy in the folder `replica`, which by default is in the user's cache.

    max_staleness   the seconds by which a read may be behind other processes' commits
    server_timeout  the seconds for which the server may be silent before a call fails
    turn_timeout    the seconds for which a write transaction may lie unused, and keep its turn

    The other options are those of `open`.
    """
    codecs = {"key_codec": key_codec, "value_codec": value_codec}
    options = check_options({"keys": keys, "values": values, **codecs, "ttl": ttl})
    settings = link.Settings(
        url,
        _checked(name),
        None if replica is None else real_path(replica),
        bool(readonly),
        _seconds("max_staleness", max_staleness, 0, math.inf),
        _seconds("server_timeout", server_timeout, 0.01, _LONGEST),
        _seconds("turn_timeout", turn_timeout, 0.01, _LONGEST),
    )
    return store.connect(settings, options, create=not readonly)


def list_stores(url: str) -> list[str]:
    """The names of the stores in a PostgreSQL database, in order."""
    return [listed.name for listed in store.stores(url, SERVER_TIMEOUT)]


def drop_store(url: str, *, name: str) -> None:
    """Delete a store from a PostgreSQL database. Its replicas stay on their disks."""
    store.drop(url, _checked(name), SERVER_TIMEOUT)


def _checked(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"a store's name must be str, not {type(name).__name__}")
    return str.__str__(name)


def _seconds(option: str, value: object, least: float, most: float) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{option}= takes a number of seconds, not {value!r}")
    if not float(value) >= least:
        raise InvalidError(f"{option}= takes {least} or more seconds, not {value!r}")
    return min(float(value), most)
