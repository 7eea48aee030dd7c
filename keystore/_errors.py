"""The package's exceptions."""


class Error(Exception):
    """Base of keystore's errors. A missing key is `KeyError`, and a wrong type `TypeError`."""

    __module__ = "keystore"


class CorruptionError(Error):
    """Stored or encoded data is damaged. The message says where."""

    __module__ = "keystore"


class InvalidError(Error, ValueError):
    """An argument is past a limit, or an object is used after its end.

    Callers catch it as `keystore.Error` or as `ValueError`.
    """


class TimedOutError(Error, TimeoutError):
    """A wait for the writers' lock ran out. Callers catch `keystore.Error` or `TimeoutError`."""
