"""Reclaim the space of deleted large values, in commits that follow the one that deleted them."""

from __future__ import annotations

from keystore._errors import CorruptionError
from keystore._heap import freeing
from keystore._tables.writer import TableWriter

_PAGE = 4096
_FIRST_STEP = 16  # pages that a commit writes
_MAX_STEP = 1024
_MAX_GROWTH = 256 << 10  # of the file, beyond a hundredth of what was freed


def is_due(table: TableWriter) -> bool:
    view = table.view
    try:
        return bool(view.heap_size) and freeing.has_gaps(view.schema.heap, table.storage)
    except CorruptionError:  # The reads of the values there will report it.
        return False


def catch_up(table: TableWriter) -> None:
    """A commit can reuse only what earlier ones freed, so the steps start small and grow.

    If the file grows nonetheless, a reader holds on to the freed pages. Later writes then go on.
    """
    if not is_due(table):
        return
    storage, freed = table.storage, 0
    size = storage.file_size()
    while is_due(table) and storage.file_size() - size <= _MAX_GROWTH + freed * _PAGE // 100:
        pages = min(max(_FIRST_STEP, freed // 4), _MAX_STEP)
        freed += max(freeing.reclaim(table.view.schema.heap, storage, pages), 0)
        storage.will_free_space()
        storage.commit_and_continue()
