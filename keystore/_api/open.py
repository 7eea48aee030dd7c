"""`keystore.open`."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from keystore._api.overloads import types_of_open
from keystore._api.store import Store, StrPath, real_path
from keystore._errors import InvalidError
from keystore._storage import failures, system
from keystore._storage.handle import Handle
from keystore._types.options import check_options

if TYPE_CHECKING:
    from datetime import timedelta

    from keystore.codec import Coder


@types_of_open
def open(
    path: StrPath | None,
    *,
    readonly: bool = False,
    sync: bool = True,
    lock: bool = True,
    readahead: bool = True,
    keys: str | None = None,
    values: str | None = None,
    key_codec: str | None = None,
    value_codec: str | Coder | None = None,
    ttl: float | timedelta | None = None,
) -> Store[Any, Any]:
    """Open the store in the folder `path`, and create it unless `readonly`.

    A `path` of None makes a temporary store, which is removed when it is closed.

    With `sync=False` a commit does not wait for the disk. It survives a killed process, but a
    power cut may lose it or damage the store.

    With `readonly=True`, `lock=False` reads a store where the file system has no locks. Nobody may
    write to it meanwhile. `readahead=False` suits random reads of a store that is not in memory.

    The other options are recorded at creation. Reopening needs none, and one that differs raises.

    keys         "bytes" (default), "str", "int" or "tuple"
    values       "bytes" (default), "str", "int", "float", "json" or "msgpack"
    key_codec    "context" (default) or "alphabetic"
    value_codec  "none" (default); "auto", which suits any values; "zstd"; or a coder or its name
    ttl          the seconds for which an entry lasts after its last write; by default, for ever

    >>> with keystore.open("titles.db", keys="str") as titles:
    ...     titles["Ada_Lovelace"] = b"1815"
    ...     list(titles.range(prefix="Ada").items())
    [('Ada_Lovelace', b'1815')]
    """
    codecs = {"key_codec": key_codec, "value_codec": value_codec}
    options = check_options({"keys": keys, "values": values, **codecs, "ttl": ttl})
    if path is None:
        return _temporary(options, readonly, lock, readahead)
    return _store(Handle(real_path(path), readonly, sync, not readonly, lock, readahead), options)


def _store(handle: Handle, options: dict[str, Any]) -> Store[Any, Any]:
    try:
        return Store(handle, "", options, create=not handle.readonly)
    except BaseException:
        handle.close()
        raise


def _temporary(
    options: dict[str, Any], readonly: bool, lock: bool, readahead: bool
) -> Store[Any, Any]:
    """Open a temporary store. It is deleted when closed, so its commits never wait for the disk."""
    import atexit
    import shutil
    import tempfile
    import weakref

    if readonly:
        raise InvalidError("a temporary store starts empty, so it cannot be read-only")
    with failures.translated("the folder for temporary files"):
        folder, owner = tempfile.mkdtemp(prefix="keystore-"), os.getpid()

    def remove(reference: weakref.ref[Handle] | None = None) -> None:
        if os.getpid() == owner:  # a forked child leaves it to its parent
            if not system.CAN_REPLACE_OPEN_FILES and reference and (handle := reference()):
                handle.close()
            shutil.rmtree(folder, ignore_errors=True)
            if os.path.exists(folder):  # its files are still in use, on a system that minds
                atexit.register(shutil.rmtree, folder, ignore_errors=True)

    try:
        store = _store(Handle(real_path(folder), False, False, True, lock, readahead), options)
    except BaseException:
        remove()
        raise
    # If it is never closed, it goes with its last table, or when the program ends.
    handle = store._handle
    handle.keepsake = set()  # anything that takes a weak reference
    store._remove_folder = weakref.finalize(handle.keepsake, remove, weakref.ref(handle))
    return store
