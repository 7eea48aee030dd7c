"""Names of a package that are imported when they are first used, so that the start is quick.

Nothing can be imported once Python is exiting, when a `__del__` may still read or write. So only
what plain reads and writes never need is imported late, and a `LateModule` is imported before then.
"""

from __future__ import annotations

import atexit
import weakref
from collections.abc import Callable
from typing import Any

# The handles of this process's stores. While one is open, a `__del__` may yet need a late module.
handles: weakref.WeakSet[Any] = weakref.WeakSet()


class LateModule:
    """Stands for a module, which is imported when first used, or at exit if a store is open."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._module: Any = None
        atexit.register(self._before_exit)

    def load(self) -> Any:
        self._module = self._module or __import__(self._name, fromlist=["*"])
        return self._module

    def _before_exit(self) -> None:
        if any(not handle.closed for handle in handles):
            self.load()

    def __getattr__(self, name: str) -> Any:
        return getattr(self.load(), name)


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
