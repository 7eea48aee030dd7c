"""`keystore.salvage`."""

from __future__ import annotations

from typing import TYPE_CHECKING

from keystore._api.store import StrPath, real_path
from keystore._support.progress import Callback

if TYPE_CHECKING:
    from keystore._admin.salvage.report import Report


def salvage(path: StrPath, new_path: StrPath, *, progress: Callback | None = None) -> Report:
    """Write what is left of the damaged store at `path` to a new or empty folder, as a sound store.

    The source is not changed, and no entry is invented. The report says for each table how many
    entries were saved, in which ranges keys may be lost, and whether any may be out of date. O(n).

    >>> db["Ada"] = b"1815"
    >>> keystore.salvage(db.path, "saved.db")["tables"]
    [{'table': '', 'saved': 1, 'recorded': 1, 'lost': [], 'out_of_date': False}]
    """
    from keystore._admin.salvage import rebuild  # here, as few programs ever need it

    return rebuild.salvage(real_path(path), real_path(new_path), progress)
