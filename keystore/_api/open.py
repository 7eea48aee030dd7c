"""`keystore.open`."""

from __future__ import annotations

from typing import Any

from keystore._api.overloads import types_of_open
from keystore._api.store import Store, StrPath, real_path
from keystore._storage.handle import Handle
from keystore._types.options import check_options
from keystore.codec import Coder


@types_of_open
def open(
    path: StrPath,
    *,
    readonly: bool = False,
    sync: bool = True,
    lock: bool = True,
    readahead: bool = True,
    keys: str | None = None,
    values: str | None = None,
    key_codec: str | None = None,
    value_codec: str | Coder | None = None,
) -> Store[Any, Any]:
    """Open the store in the folder `path`, and create it unless `readonly`.

    With `sync=False` a commit does not wait for the disk. It survives a killed process, but a
    power cut may lose it or damage the store.

    With `readonly=True`, `lock=False` reads a store where the file system has no locks. Nobody may
    write to it meanwhile. `readahead=False` suits random reads of a store that is not in memory.

    The other options are recorded at creation. Reopening needs none, and one that differs raises.

    keys         "bytes" (default), "str", "int" or "tuple"
    values       "bytes" (default), "str", "int" or "json"
    key_codec    "context" (default) or "alphabetic"
    value_codec  "none" (default), "zstd", a coder's name, or a `keystore.codec.coder`

    >>> with keystore.open("titles.db", keys="str") as titles:
    ...     titles["Ada_Lovelace"] = b"1815"
    ...     list(titles.range(prefix="Ada").items())
    [('Ada_Lovelace', b'1815')]
    """
    options = check_options(
        {"keys": keys, "values": values, "key_codec": key_codec, "value_codec": value_codec}
    )
    handle = Handle(real_path(path), readonly, sync, not readonly, lock, readahead)
    try:
        return Store(handle, "", options, create=not readonly)
    except BaseException:
        handle.close()
        raise
