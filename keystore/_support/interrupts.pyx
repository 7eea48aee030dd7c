"""Ending a transaction in spite of Ctrl-C.

Python may raise KeyboardInterrupt as it enters a function, before any `try` within. If that
function is `__exit__`, the writers' lock stays held. Compiled code is not interrupted,
so its wrapper gets to call once more.
"""

from functools import wraps


def always_exits(cls):
    """Decorate a context manager: if `__enter__` or `__exit__` raises, `__exit__` is told of it."""
    leave = cls.__exit__

    def guard(method):
        @wraps(method)
        def guarded(self, *arguments):
            try:
                return method(self, *arguments)
            except BaseException as error:
                leave(self, type(error), error, None)
                raise

        return guarded

    cls.__enter__, cls.__exit__ = guard(cls.__enter__), guard(leave)
    return cls
