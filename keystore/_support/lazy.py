"""Names of a package that are imported when they are first used, so that the start is quick.

Nothing can be imported once Python is exiting, when a `__del__` may still read or write. So only
what plain reads and writes never need is imported late, here or within a function.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any


def on_demand(
    package: dict[str, Any], names: dict[str, tuple[str, ...]]
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, given its globals and the names in each module."""
    homes = {name: module for module, held in names.items() for name in held}

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {package['__name__']!r} has no attribute {name!r}")
        package[name] = getattr(__import__(homes[name], fromlist=[name]), name)
        return package[name]

    return find, lambda: sorted({*package, *homes})
