"""Reading an object that exports a buffer, such as an array, as bytes. numpy is never imported."""

from __future__ import annotations

import re
from typing import Any

_FIELD_NAME = re.compile(":[^:]*:")


def scalar_kind(item: Any) -> str | None:
    """numpy's letter for the kind of a scalar, such as "f" for a float. None for anything else."""
    if getattr(item, "ndim", None) != 0:
        return None
    return getattr(getattr(item, "dtype", None), "kind", None)


def buffer_bytes(item: Any) -> bytes | None:
    """A copy of a buffer's contents, row by row, or None if `item` is not to be taken for bytes.

    numpy's numbers, strings and times export buffers too, but whoever passes one does not mean its
    bytes in memory. Nor is an array of Python objects taken, since it holds only their addresses.
    """
    if scalar_kind(item) not in (None, "S", "V"):
        return None
    try:
        view = memoryview(item)
    except (TypeError, ValueError, BufferError):
        return None
    with view:
        if "O" in view.format and "O" in _FIELD_NAME.sub("", view.format):
            return None
        return view.tobytes()
