"""Answering Ctrl-C in compiled loops, and ending a transaction in spite of it.

Python may raise KeyboardInterrupt as it enters a function, before any `try` within. If that
function is `__exit__`, the writers' lock stays held. Compiled code is not interrupted,
so its wrapper gets to call once more.
"""

from functools import wraps


cdef object nothing = eval("lambda: None")  # a function that is not compiled


cdef int take_turns() except -1:
    """Let signal handlers run, and other threads if one has waited for its turn.

    The interpreter does both as it enters a function. Merely releasing the GIL would not do: it is
    taken back before a waiting thread wakes, and that thread starts its wait anew.
    """
    nothing()
    return 0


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
