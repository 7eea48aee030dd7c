"""What `salvage` returns. These are plain dicts and lists, and the classes serve type checkers."""

from __future__ import annotations

from typing import Any, TypedDict


class KeyRange(TypedDict):
    """Both bounds belong to it. None is no bound."""

    start: Any
    stop: Any


class TableReport(TypedDict):
    table: str
    saved: int
    recorded: int | None  # how many entries the table had, if its record could be read
    lost: list[KeyRange]  # within which entries are or may be missing
    out_of_date: bool  # whether recent writes may be undone, so that deleted entries may be back


class Report(TypedDict):
    tables: list[TableReport]
    tables_may_be_missing: bool
