"""Warnings for bounds of tuple keys that would select other keys than their user expects.

Elements sort by type first, so every int lies below every float. An upper bound of `time.time()`
therefore selects all timestamps that are ints.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

from keystore._types import tuples

# For each type that can be mistaken for others: its type codes, from the first to past the last.
_NUMBERS = {"int": (0x0A, 0x1F), "float": (0x21, 0x22)}
_TIMES = {"date": (0x40, 0x41), "naive datetime": (0x41, 0x42), "aware datetime": (0x42, 0x43)}


def rivals(bound: tuple[Any, ...], only_floats: bool) -> Iterator[tuple[bytes, bytes, str]]:
    """The raw ranges of the keys that `bound` would be mistaken about, each with its warning."""
    for head, element, code in _elements(bound, b""):
        if element == math.inf or (only_floats and not isinstance(element, float)):
            continue  # infinity is above all ints by value too
        for family in (_NUMBERS, _TIMES):
            own = next((name for name, codes in family.items() if code in range(*codes)), None)
            for other, (first, past) in family.items():
                if own is not None and other != own:
                    side = "below" if first < code else "above"
                    yield (
                        head + bytes([first]),
                        head + bytes([past]),
                        f"the bound {bound!r} has the {own} {element!r} where keys have {other}s. "
                        f"In a tuple every {other} sorts {side} every {own}, whatever their "
                        "values: give the bound the type that the keys have",
                    )


def _elements(items: tuple[Any, ...], head: bytes) -> Iterator[tuple[bytes, Any, int]]:
    """Each element that is no tuple, with the bytes before it and its type code."""
    is_nested = bool(head)
    for item in items:
        packed = tuples.pack((item,))
        if isinstance(item, tuple):
            yield from _elements(item, head + packed[:1])
        else:
            yield head, item, packed[0]
        head += packed + b"\xff" * (is_nested and item is None)
