"""Keeping the names of private classes out of errors and reprs."""

from __future__ import annotations

import copyreg
from typing import Any

from keystore._errors import Error, InvalidError, TimedOutError

_KINDS: dict[type[Exception], type[Error]] = {ValueError: InvalidError, TimeoutError: TimedOutError}


def hide_private_bases(*classes: type) -> None:
    """Python names a method by the class that defines it, which users may not know."""
    bases = {base for kind in classes for base in kind.__mro__}
    for base in (base for base in bases if base.__module__.startswith("keystore._")):
        for method in vars(base).values():
            if hasattr(method, "__code__"):
                method.__qualname__ = method.__name__


def show_as_error() -> None:
    """Show the private kinds of `Error` under its name, which is the one that users can catch."""
    for kind in _KINDS.values():
        kind.__module__, kind.__name__, kind.__qualname__ = "keystore", "Error", "Error"
        # Pickle finds a class by its name, and would now find the base.
        copyreg.pickle(kind, _reduce)


def _reduce(error: Error) -> tuple[Any, ...]:
    builtin = next(builtin for builtin in _KINDS if isinstance(error, builtin))
    return _rebuild, (builtin, error.args), vars(error)


def _rebuild(builtin: type[Exception], arguments: tuple[Any, ...]) -> Error:
    return _KINDS[builtin](*arguments)
