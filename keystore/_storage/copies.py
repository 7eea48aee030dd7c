"""Putting a copy of a store in place: in a new folder, or over the store's own data file.

The copy is made in a private folder beside its destination, and moved in by one rename.
"""

from __future__ import annotations

import os
import shutil
import stat
from collections.abc import Callable
from contextlib import suppress

from keystore._errors import Error
from keystore._storage import folder, system
from keystore._storage.failures import translated
from keystore._storage.folder import Opened
from keystore._storage.handle import Handle
from keystore._storage.system import permissions
from keystore._storage.transaction import StorageTransaction
from keystore._support.interrupts import always_exits

# Writes a snapshot as a new store at a path, durably, and closes that store.
Write = Callable[[StorageTransaction, str], None]

_DRAFT = "copy.tmp"


def new_store(path: str, source: tuple[int, int], write: Callable[[str], None]) -> None:
    """Make a store in `path`, a new or empty folder, that no more users can read than its source.

    `source` is the descriptors of that store's folder and data file. `write` makes the draft.
    """
    refusal = Error(f"{path} exists and is not an empty folder; a copy overwrites nothing")
    with translated(path):
        existed = os.path.lexists(path)
        if existed and not (os.path.isdir(path) and set(os.listdir(path)) <= {_DRAFT}):
            raise refusal
    try:
        with translated(path):
            folder.make(path, 0o700)
        with Draft(path) as draft:
            if draft is None:
                raise Error(f"another backup to {path} is under way")
            write(draft)
            with translated(path), Opened(path) as fd:
                # A store may have been created there meanwhile.
                if not system.try_lock(fd) or os.listdir(path) != [_DRAFT]:
                    raise refusal
                old_folder, old_file = source
                with Opened(folder.data_file(draft)) as copy:
                    permissions.share(old_file, copy, old_folder if existed else None)
                    if not existed:
                        permissions.share(old_folder, fd)
                    system.flush(copy)
                folder.install(folder.data_file(draft), system.short_path(path, fd))
    except BaseException:
        if not existed:
            with suppress(OSError):
                os.rmdir(path)
        raise


def replace(handle: Handle, write: Write) -> bool:
    """Replace the data file by a copy, and return whether that could be done.

    It cannot if anything else uses the store before or after, or if the new file would differ from
    the old in its owner, its permissions or its links.
    """
    if not handle.if_alone(lambda number: True):
        return False
    with translated(handle.path), Opened(handle.path) as fd:
        path = system.short_path(handle.path, fd)
        if not system.may_write(".", fd):
            return False
        with Draft(path) as draft:
            # An empty file shows whether the copy would be made in vain.
            if draft is None or not _take_identity(path, draft + ".probe"):
                return False
            with handle.begin() as source:
                version = source.version()
                write(source, draft)

            def install(newest: int) -> bool:
                if newest != version or not _take_identity(path, folder.data_file(draft)):
                    return False
                return _install_compacted(handle, folder.data_file(draft), path)

            return handle.if_alone(install)


def _install_compacted(handle: Handle, copy: str, path: str) -> bool:
    if system.CAN_REPLACE_OPEN_FILES:
        with Opened(folder.data_file(path)) as old:
            folder.install(copy, path, compacted=old)
        return True
    handle.close_data_file()
    try:
        folder.install(copy, path)
    except PermissionError:  # a program that takes no locks has the file open
        return False
    return True


def _take_identity(path: str, copy: str) -> bool:
    """Make the file `copy` fit to stand in for the data file of `path`, if it can be."""
    status = os.lstat(folder.data_file(path))
    if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
        return False
    flags = os.O_RDONLY | system.NO_LINK
    with Opened(folder.data_file(path), flags) as old, Opened(copy, flags | os.O_CREAT) as new:
        if not permissions.keep(old, new):
            return False
        system.flush(new)
    return True


@always_exits
class Draft:
    """Gives the path for a copy in the making within `path`, or None if another is under way."""

    def __init__(self, path: str) -> None:
        self._path, self._draft = path, ""
        self._parent = Opened(path)
        self._lock: Opened | None = None
        self._ours = False

    def __enter__(self) -> str | None:
        with translated(self._path):
            parent = self._parent.__enter__()
            self._draft = os.path.join(system.short_path(self._path, parent), _DRAFT)
            os.makedirs(self._draft, 0o700, exist_ok=True)
            self._lock = Opened(self._draft, os.O_RDONLY | system.NO_LINK)
            try:
                fd = self._lock.__enter__()
            except (PermissionError, FileNotFoundError):  # it is another user's, or has just ended
                return None
            # Its last holder may have removed the folder that we opened.
            self._ours = system.try_lock(fd) and folder.is_at(self._draft, folder.identify(fd))
            if not self._ours:
                return None
            permissions.make_private(fd)
            store = os.path.join(self._draft, "store")
            with suppress(FileNotFoundError):
                shutil.rmtree(store)  # what a killed process left
            with suppress(FileNotFoundError):
                os.remove(store + ".probe")
            return store

    def __exit__(self, *exception: object) -> None:
        if self._ours:
            self._ours = False
            shutil.rmtree(self._draft, ignore_errors=True)
        if self._lock is not None:
            self._lock.__exit__()
        self._parent.__exit__()
