"""A minimal copy of a store: as a backup, or to take the place of its own file."""

from __future__ import annotations

import fcntl
import os
import shutil
from contextlib import suppress

from keystore._errors import Error
from keystore._storage import engine, folder
from keystore._storage.handle import Handle
from keystore._support.interrupts import always_exits
from keystore._support.progress import Callback, Progress
from keystore._tables.state import TableState
from keystore._upkeep import copy

_DRAFT = "copy.tmp"


def backup(handle: Handle, path: str, callback: Callback | None) -> None:
    refusal = Error(f"{path} exists and is not an empty folder; a backup overwrites nothing")
    with handle.begin() as source:
        with engine.translated(path):
            existed = os.path.lexists(path)
            if existed and not (os.path.isdir(path) and set(os.listdir(path)) <= {_DRAFT}):
                raise refusal
        progress = Progress(callback, sum(table.totals.entries for table in TableState.all(source)))
        try:
            with _Draft(path) as draft:
                if draft is None:
                    raise Error(f"another backup to {path} is under way")
                copy.write(source, draft, progress)
                with engine.translated(path), folder.Opened(path) as fd:
                    # A store may have been created there meanwhile.
                    if not folder.try_lock(fd, fcntl.LOCK_EX) or os.listdir(path) != [_DRAFT]:
                        raise refusal
                    folder.install(folder.data_file(draft), path)
        except BaseException:
            if not existed:
                with suppress(OSError):
                    os.rmdir(path)
            raise
        progress.finish()


def shrink(handle: Handle, progress: Progress) -> bool:
    """Replace the data file by a minimal copy, if nothing else uses the store before or after."""
    environment, path = handle.environment, handle.environment.path
    if not environment.if_alone(lambda: True):
        return False
    with _Draft(path) as draft:
        if draft is None:
            return False
        with handle.begin() as source:
            version = source.version()
            copy.write(source, draft, progress)

        def replace() -> bool:
            if folder.version(path) != version:
                return False
            folder.copy_permissions(path, draft)
            folder.install(folder.data_file(draft), path)
            return True

        return environment.if_alone(replace)


@always_exits
class _Draft:
    """Gives the path for a copy in the making within `path`, or None if another is under way."""

    def __init__(self, path: str) -> None:
        self._path, self._folder = path, os.path.join(path, _DRAFT)
        self._lock = folder.Opened(self._folder)
        self._ours = False

    def __enter__(self) -> str | None:
        with engine.translated(self._path):
            os.makedirs(self._folder, 0o700, exist_ok=True)
            fd = self._lock.__enter__()
            # Its last holder may have removed the folder that we opened.
            self._ours = folder.try_lock(fd, fcntl.LOCK_EX) and folder.is_at(
                self._folder, folder.identify(fd)
            )
            if not self._ours:
                return None
            store = os.path.join(self._folder, "store")
            with suppress(FileNotFoundError):
                shutil.rmtree(store)  # what a killed process left
            return store

    def __exit__(self, *exception: object) -> None:
        if self._ours:
            self._ours = False
            shutil.rmtree(self._folder, ignore_errors=True)
        self._lock.__exit__()
