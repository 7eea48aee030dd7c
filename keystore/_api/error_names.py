"""Showing the private kinds of `Error` under its name, which is the one that users can catch."""

from __future__ import annotations

import copyreg
from typing import Any

from keystore._errors import Error, InvalidError, TimedOutError

_KINDS: dict[type[Exception], type[Error]] = {ValueError: InvalidError, TimeoutError: TimedOutError}


def show_as_error() -> None:
    for kind in _KINDS.values():
        kind.__module__, kind.__name__, kind.__qualname__ = "keystore", "Error", "Error"
        # Pickle finds a class by its name, and would now find the base.
        copyreg.pickle(kind, _reduce)


def _reduce(error: Error) -> tuple[Any, ...]:
    builtin = next(builtin for builtin in _KINDS if isinstance(error, builtin))
    return _rebuild, (builtin, error.args), vars(error)


def _rebuild(builtin: type[Exception], arguments: tuple[Any, ...]) -> Error:
    return _KINDS[builtin](*arguments)
