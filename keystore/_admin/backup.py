"""A minimal copy of a store: as a backup, or to take the place of its own file."""

from __future__ import annotations

from functools import partial

from keystore._admin import copy
from keystore._storage import copies
from keystore._storage.handle import Handle
from keystore._support.progress import Callback, Progress
from keystore._tables import catalog


def backup(handle: Handle, path: str, callback: Callback | None) -> None:
    with handle.begin() as source:
        progress = Progress(callback, sum(view.entries for view in catalog.views(source)))
        copies.new_store(path, source.descriptors(), partial(copy.write, source, progress=progress))
        progress.finish()


def shrink(handle: Handle, progress: Progress) -> bool:
    """Replace the data file by a minimal copy, and return whether that could be done."""
    return copies.replace(handle, partial(copy.write, progress=progress))
